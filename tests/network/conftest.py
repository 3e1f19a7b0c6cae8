from pathlib import Path

import numpy as np
import opendssdirect
import pytest

from feederbench.network import read_feeder

FEEDERS = Path(__file__).parents[1] / "feeders"


class Plain:
    """OpenDSS as its own users drive it, with nothing of feederbench in between."""

    def __init__(self):
        opendssdirect.Basic.AllowChangeDir(False)
        self.dss = opendssdirect.dss.NewContext()
        self.dss.Basic.AllowEditor(False)

    def run(self, *commands):
        for command in commands:
            self.dss.Text.Command(command)

    def compile(self, master, *amendments):
        self.run("clear", "new circuit.blank", "set defaultbasefrequency=60 earthmodel=deri")
        self.run(f'compile "{master}"', "set mode=snapshot controlmode=static", *amendments)
        self.run("set maxiterations=500 maxcontroliter=100", "solve")

    def constant_power(self):
        self.run("batchedit load..* model=1 vminpu=0.5 vlowpu=0.4 vmaxpu=100")
        self.run("batchedit generator..* vmaxpu=2", "batchedit pvsystem..* vmaxpu=2")

    def volts(self, tolerance=1e-8):
        """Solve, and return each conductor's phasor by "bus.number"."""
        self.run(f"set tolerance={tolerance}", "solve")
        assert self.dss.Solution.Converged()
        phasors = np.array(self.dss.Circuit.AllBusVolts()).view(complex)
        return dict(zip(self.dss.Circuit.AllNodeNames(), phasors, strict=True))

    def base(self, bus):
        self.dss.Circuit.SetActiveBus(bus)
        return 1e3 * self.dss.Bus.kVBase()


@pytest.fixture(scope="session")
def plain():
    return Plain()


@pytest.fixture(scope="session")
def feeders():
    """The folder of validation feeders."""
    return FEEDERS


@pytest.fixture
def write(tmp_path):
    """Write the trunk with more commands after it, and return the master file."""

    def write(*commands):
        master = tmp_path / "Master.dss"
        (tmp_path / "trunk.dss").write_bytes((FEEDERS / "trunk.dss").read_bytes())
        master.write_text("\n".join(["Redirect trunk.dss", *commands]), encoding="utf-8")
        return master

    return write


@pytest.fixture
def trunk(write):
    """Read the trunk with more commands after it."""
    return lambda *commands: read_feeder(write(*commands))


@pytest.fixture(scope="session")
def spot():
    """Return a feeder's own loads at some scales, as (T, 2, D)."""

    def spot(network, *scales):
        own = np.array([network.devices.kw, network.devices.kvar])
        return np.array([scale * own for scale in scales or (1,)])

    return spot
