import numpy as np
import pandas as pd
import pytest

from feederbench.forecast.prior import LoadPrior
from feederbench.models import PriorModel
from feederbench.network import Channel
from feederbench.network.feeders import from_commands

# A synthetic feeder with one of most things: a loop, a regulator, a switched capacitor, a neutral
# that floats above earth, and a section with no earth at all.
MIXED = """
new circuit.mixed bus1=grid basekv=69 pu=1.02 mvasc3=900 mvasc1=800
new transformer.sub buses=[grid head] conns=[delta wye] kvs=[69 12.47] kvas=[8000 8000] xhl=7
new linecode.mv nphases=3 units=km r1=0.3 x1=0.4 r0=0.7 x0=1.3 c1=10 c0=5
new linecode.lv nphases=4 units=km cmatrix=[0 | 0 0 | 0 0 0 | 0 0 0 0] rmatrix=[0.25 | 0.05 0.25 | 0.05 0.05 0.25 | 0.05 0.05 0.05 0.37] xmatrix=[0.75 | 0.68 0.75 | 0.66 0.68 0.75 | 0.68 0.66 0.68 0.77]
new line.ha bus1=head bus2=a linecode=mv length=2
new line.ab bus1=a bus2=b linecode=mv length=2
new line.hb bus1=head bus2=b linecode=mv length=5
new transformer.reg buses=[b r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01 %loadloss=0.001
new regcontrol.reg transformer=reg winding=2 vreg=123 band=2 ptratio=60 ctprim=100 r=2 x=3
new line.rc bus1=r bus2=c linecode=mv length=3
new capacitor.bank bus1=a kv=12.47 kvar=300
new capcontrol.bank capacitor=bank element=line.ha type=kvar onsetting=200 offsetting=-900
new transformer.lv buses=[c lv.1.2.3.4] conns=[delta wye] kvs=[12.47 0.4] kvas=[250 250] xhl=4
new reactor.earth bus1=lv.4 phases=1 r=2 x=0
new line.lv bus1=lv.1.2.3.4 bus2=home.1.2.3.4 linecode=lv length=0.2
new transformer.mill buses=[a mill] conns=[delta delta] kvs=[12.47 4.16] kvas=[900 900] xhl=5
new load.a bus1=a kv=12.47 kw=900 kvar=400
new load.b_ab bus1=b.1.2 phases=1 conn=delta kv=12.47 kw=300 kvar=90
new load.b_c bus1=b.3 phases=1 kv=7.2 kw=200 kvar=80
new load.c bus1=c conn=delta kv=12.47 kw=800 kvar=300
new load.home bus1=home.2.4 phases=1 kv=0.23 kw=15 kvar=4
new load.mill bus1=mill conn=delta kv=4.16 kw=400 kvar=200
new generator.c bus1=c.1 phases=1 kv=7.2 kw=120 kvar=10 vmaxpu=2
batchedit load..* vminpu=0.5 vmaxpu=2
set voltagebases=[69 12.47 4.16 0.4]
calcvoltagebases
"""  # noqa: E501


@pytest.fixture(scope="session")
def mixed():
    return from_commands("mixed", MIXED.strip().splitlines())


@pytest.fixture(scope="session")
def load_prior(mixed):
    """The feeder's own loads, with two shared factors and with kvar that follows kW."""
    mean = np.array([mixed.devices.kw, mixed.devices.kvar])
    random = np.random.default_rng(0)
    loadings = random.uniform(-0.3, 0.6, (*mean.shape, 2))
    return LoadPrior(mean, 0.1 * np.abs(mean), loadings, random.uniform(0, 0.9, mean.shape[1]))


@pytest.fixture(scope="session")
def mixed_prior(mixed, load_prior):
    return PriorModel(mixed, source_std=0.005).at(pd.Timestamp("2024-01-01"), load_prior)


@pytest.fixture(scope="session")
def every_channel():
    """A channel of each kind."""
    return (
        Channel("a", "b"),
        Channel("c", "ca"),
        Channel("home", "b"),
        Channel("mill", "ab"),
        Channel("c", "a", "angle_deg", 0.01),
        Channel("mill", "bc", "angle_deg", 0.01),
        Channel("head", "", "p_kw", 5),
        Channel("head", "b", "q_kvar", 5),
        Channel("c", "", "q_kvar", 2),
        Channel("b", "ab", "p_kw", 2),
        Channel("b", "a", "p_kw", 2),
    )
