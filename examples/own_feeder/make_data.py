"""Write this example's synthetic history and readings, and the true voltages from OpenDSS.

python examples/own_feeder/make_data.py
"""

from pathlib import Path

import numpy as np
import pandas as pd

from feederbench.loads import SyntheticHouseholds, build_loads
from feederbench.network import Channel, read_feeder, simulate
from feederbench.sensors import read

HERE = Path(__file__).parent
CHANNELS = (
    *(Channel("substation", phase, "v_pu") for phase in "abc"),
    Channel("substation", "", "p_kw", 5.0),
    Channel("substation", "", "q_kvar", 5.0),
    *(Channel("mill", phase, "v_pu") for phase in "abc"),
)


def main() -> None:
    network = read_feeder(HERE / "Master.dss")
    homes = SyntheticHouseholds(minutes=60, pv_share=0, start="2024-05-14")
    loads = build_loads(network.devices, homes, steps=24, training_days=21)
    past, times = loads.history, loads.actual.times

    history = pd.DataFrame(np.abs(past.kw), past.times, [n.split(".")[1] for n in past.names])
    history.join(past.weather)[[*history, "temperature"]].round(1).to_csv(
        HERE / "loads.csv", index_label="time"
    )

    truth = simulate(network, loads.actual.power)
    labels = pd.MultiIndex.from_tuples(
        [(c.bus, c.phase, c.quantity) for c in CHANNELS], names=["bus", "phase", "quantity"]
    )
    readings = pd.DataFrame(read(network, CHANNELS, truth), times.rename("time"), labels)
    readings.loc["2024-05-14 13:00", ("mill", "b", "v_pu")] = 0  # the meter drops out once
    readings.stack([0, 1, 2]).round(5).to_csv(HERE / "readings.csv", header=["value"])

    nodes = network.nodes
    labels = pd.MultiIndex.from_arrays(
        [[network.buses.names[bus] for bus in nodes.bus], nodes.phase], names=["bus", "phase"]
    )
    voltages = pd.DataFrame(np.abs(nodes.phasors(truth.voltage)), times.rename("time"), labels)
    voltages.stack([0, 1]).round(6).to_csv(HERE / "truth.csv", header=["voltage_pu"])


if __name__ == "__main__":
    main()
