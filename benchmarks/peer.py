"""European LV in power-grid-model, with the information that `bayes` gets.

The peer has the same lines, the same readings and noise, the forecasts as pseudo-measurements with
their standard deviations, the source's voltage, and exact zero injections. It takes its quickest
route: tables prepared ahead, the day in one batch, magnitudes only, and a loose tolerance.
"""

from typing import Any

import numpy as np
from common import Scenario, Sensors
from numpy.typing import NDArray
from power_grid_model import (
    LoadGenType,
    MeasuredTerminalType,
    PowerGridModel,
    WindingType,
    initialize_array,
)

from feederbench.arrays import Floats
from feederbench.forecast import LoadForecast
from feederbench.network import GROUND, Network
from feederbench.network.model import Branch

Fields = dict[str, Any]

_TOLERANCE = 1e-5  # p.u.; a tighter one costs the peer time and does not lower its error
_KNOWN_SOURCE = 1e-6  # p.u.
_IDLE_PHASE = 0.1  # watts, on the phases that a home does not use
_CLOSED = {"from_status": 1, "to_status": 1}
# The nameplate of the feeder's one transformer, which has no tap changer.
_TRANSFORMER = {
    "u1": 11e3,
    "u2": 416,
    "sn": 800e3,
    "uk": np.hypot(0.04, 0.004),
    "pk": 0.004 * 800e3,
    "winding_from": WindingType.delta,
    "winding_to": WindingType.wye_n,
    "clock": 1,
} | dict.fromkeys(["i0", "p0", "tap_side", "tap_pos", "tap_min", "tap_max", "tap_size"], 0)


class Peer:
    """The input tables. Nodes are our buses, and one more for the source behind its impedance."""

    def __init__(self, scenario: Scenario, sensors: Sensors) -> None:
        network = scenario.network
        self._tables: dict[str, NDArray[Any]] = {}
        self._day: dict[str, NDArray[Any]] = {}
        base = np.append(network.buses.base, network.buses.base[0])
        grid, setting = len(base) - 1, network.controls[0].value

        self._add("node", len(base), u_rated=np.sqrt(3) * base)
        lines = _lines(network, grid)
        self._add("line", len(lines["r1"]), **lines, **_CLOSED)
        self._add("transformer", 1, from_node=0, to_node=network.head, **_TRANSFORMER, **_CLOSED)
        self._add("source", 1, node=grid, status=1, u_ref=setting)
        homes = network.devices.bus
        loads = self._add(
            "asym_load", len(homes), node=homes, status=1, type=LoadGenType.const_power
        )
        self._add_sensors(
            "asym_power_sensor",
            _pseudo_measurements(network, scenario.forecast),
            measured_object=loads,
            measured_terminal_type=MeasuredTerminalType.load,
        )

        # A sensor has six channels: a magnitude and an angle on each phase.
        first = sensors.channels[::6]
        nodes = [*(network.bus(channel.bus) for channel in first), grid]
        source = np.tile([setting, 0, setting, -120, setting, 120], (len(sensors.readings), 1))
        readings = np.hstack([sensors.readings, source]).reshape(-1, len(nodes), 3, 2)
        self._add_sensors(
            "asym_voltage_sensor",
            {
                "u_measured": readings[..., 0] * base[nodes, None],
                "u_angle_measured": np.radians(readings[..., 1]),
            },
            measured_object=nodes,
            u_sigma=[*(channel.std for channel in first), _KNOWN_SOURCE] * base[nodes],
        )

    def _add(self, kind: str, count: int, **fields: object) -> NDArray[np.intp]:
        """Add a table of components, and return their ids."""
        ids = sum(map(len, self._tables.values())) + np.arange(count)
        self._tables[kind] = _table("input", kind, count, {"id": ids, **fields})
        return ids

    def _add_sensors(self, kind: str, series: dict[str, Floats], **fields: object) -> None:
        """Add sensors, with (T, sensors, 3) series of what changes from step to step."""
        steps, count, _ = next(iter(series.values())).shape
        ids = self._add(kind, count, **fields, **{name: v[0] for name, v in series.items()})
        self._day[kind] = _table("update", kind, (steps, count), {"id": ids, **series})

    def build(self) -> PowerGridModel:
        return PowerGridModel(self._tables, system_frequency=50.0)

    def estimate(self, model: PowerGridModel) -> Floats:
        """Return the (T, N) voltages of the day."""
        result = model.calculate_state_estimation(
            symmetric=False,
            calculation_method="iterative_linear",
            update_data=self._day,
            error_tolerance=_TOLERANCE,
            max_iterations=100,
            output_component_types={"node": ["u_pu"]},
        )
        voltage: Floats = result["node"]["u_pu"][:, :-1]
        return voltage.reshape(len(voltage), -1)


def _table(data: str, kind: str, shape: int | tuple[int, int], fields: Fields) -> NDArray[Any]:
    table = initialize_array(data, kind, shape)
    for name, values in fields.items():
        table[name] = values
    return table


def _lines(network: Network, grid: int) -> Fields:
    """Return the lines, and the source's impedance as one more."""
    lines = [branch for branch in network.branches if branch.kind in ("line", "vsource")]
    ends = np.array([branch.conductors[:, 0] for branch in lines])
    start, end = np.where(ends == GROUND, grid, network.conductors.bus[ends]).T
    z1, z0 = np.array([_sequence_ohms(branch) for branch in lines]).T
    series = {"r1": z1.real, "x1": z1.imag, "r0": z0.real, "x0": z0.imag}
    no_shunt = dict.fromkeys(["c1", "tan1", "c0", "tan0"], 0)
    return {"from_node": start, "to_node": end} | series | no_shunt


def _sequence_ohms(branch: Branch) -> tuple[complex, complex]:
    impedance = np.linalg.inv(-branch.admittance[:3, 3:])
    own, mutual = impedance[0, 0], impedance[0, 1]
    return own - mutual, own + 2 * mutual


def _pseudo_measurements(network: Network, forecast: LoadForecast) -> dict[str, Floats]:
    """Return the forecast of the single-phase homes as (T, D, 3) watts and vars."""
    on_phase = np.eye(3)[network.conductors.number[network.devices.leg_plus] - 1]
    p, q = 1e3 * forecast.mean.swapaxes(0, 1)[..., None] * on_phase
    p_std, q_std = np.maximum(1e3 * forecast.std.swapaxes(0, 1)[..., None] * on_phase, _IDLE_PHASE)
    return {"p_measured": p, "q_measured": q, "p_sigma": p_std, "q_sigma": q_std}
