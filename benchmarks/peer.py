"""European LV in power-grid-model, with the information that `bayes` gets."""

import numpy as np
from common import Scenario, Sensors
from power_grid_model import PowerGridModel, WindingType, initialize_array

from feederbench.arrays import Floats
from feederbench.network import GROUND
from feederbench.network.model import Branch

_PHASE_ANGLES = np.radians([0, -120, 120])
_KNOWN_SOURCE, _IDLE_PHASE = 1e-6, 0.1  # p.u., and watts on the phases that a home does not use


def _table(data: str, kind: str, shape: int | tuple[int, int], **fields: object) -> np.ndarray:
    table = initialize_array(data, kind, shape)
    for name, values in fields.items():
        table[name] = values
    return table


def _sequence_ohms(branch: Branch) -> tuple[complex, complex]:
    impedance = np.linalg.inv(-branch.admittance[:3, 3:])
    own, mutual = impedance[0, 0], impedance[0, 1]
    return own - mutual, own + 2 * mutual


class Peer:
    """The input tables, prepared ahead so that no conversion is timed."""

    def __init__(self, scenario: Scenario, sensors: Sensors) -> None:
        network, steps = scenario.network, len(scenario.priors)
        bus_of, devices, base = network.conductors.bus, network.devices, network.buses.base
        grid = len(base)  # one more node, for the ideal source behind its impedance
        rated = np.sqrt(3) * np.append(base, base[0])
        ids = iter(np.arange(1, 8)[:, None] * 10_000 + np.arange(10_000))

        lines = [branch for branch in network.branches if branch.kind in ("line", "vsource")]
        ends = np.array([b.conductors[:, 0] for b in lines])
        ends = np.where(ends == GROUND, grid, bus_of[ends])
        z1, z0 = np.array([_sequence_ohms(branch) for branch in lines]).T
        switches = {"from_status": 1, "to_status": 1}
        no_shunt = {"c1": 0, "tan1": 0, "c0": 0, "tan0": 0}
        no_tap = dict.fromkeys(["tap_side", "tap_pos", "tap_min", "tap_max", "tap_size"], 0)
        load_ids = next(ids)[: len(devices.names)]

        on_phase = np.eye(3)[network.conductors.number[devices.leg_plus] - 1]  # (D, 3)
        mean = 1e3 * scenario.forecast.mean[..., None] * on_phase  # (T, 2, D, 3)
        std = np.maximum(1e3 * scenario.forecast.std[..., None] * on_phase, _IDLE_PHASE)
        power = {"p_measured": mean[:, 0], "q_measured": mean[:, 1]}
        power |= {"p_sigma": std[:, 0], "q_sigma": std[:, 1]}

        sensed = [network.bus(c.bus) for c in sensors.channels[::6]]
        readings = sensors.readings.reshape(steps, len(sensed), 3, 2)
        source = np.broadcast_to([network.controls[0].value] * 3, (steps, 1, 3))
        volts = rated[[*sensed, grid], None] / np.sqrt(3)
        voltage = {
            "u_measured": np.concatenate([readings[..., 0], source], axis=1) * volts,
            "u_angle_measured": np.concatenate(
                [np.radians(readings[..., 1]), 0 * source + _PHASE_ANGLES], axis=1
            ),
        }
        noise = np.append([sensors.channels[0].std] * len(sensed), _KNOWN_SOURCE) * volts[:, 0]

        def first(series: dict[str, Floats]) -> dict[str, Floats]:
            return {name: values[0] for name, values in series.items()}

        # fmt: off
        tables = {
            "node": (grid + 1, dict(id=np.arange(grid + 1), u_rated=rated)),
            "line": (len(lines), dict(
                id=next(ids)[: len(lines)], from_node=ends[:, 0], to_node=ends[:, 1],
                r1=z1.real, x1=z1.imag, r0=z0.real, x0=z0.imag, **switches, **no_shunt)),
            "transformer": (1, dict(
                id=next(ids)[0], from_node=0, to_node=network.head, u1=11e3, u2=416, sn=800e3,
                uk=np.hypot(0.04, 0.004), pk=0.004 * 800e3, i0=0, p0=0, clock=1,
                winding_from=WindingType.delta, winding_to=WindingType.wye_n,
                **switches, **no_tap)),
            "source": (1, dict(id=next(ids)[0], node=grid, status=1, u_ref=1.05)),
            "asym_load": (len(load_ids), dict(id=load_ids, node=devices.bus, status=1, type=0)),
            "asym_power_sensor": (len(load_ids), dict(
                id=next(ids)[: len(load_ids)], measured_object=load_ids,
                measured_terminal_type=4, **first(power))),
            "asym_voltage_sensor": (len(noise), dict(
                id=next(ids)[: len(noise)], measured_object=[*sensed, grid], u_sigma=noise,
                **first(voltage))),
        }
        # fmt: on
        self.model = {
            kind: _table("input", kind, n, **fields) for kind, (n, fields) in tables.items()
        }
        self.day = {
            kind: _table(
                "update", kind, (steps, len(self.model[kind])), id=self.model[kind]["id"], **series
            )
            for kind, series in (("asym_power_sensor", power), ("asym_voltage_sensor", voltage))
        }

    def build(self) -> PowerGridModel:
        return PowerGridModel(self.model, system_frequency=50.0)

    def estimate(self, model: PowerGridModel) -> Floats:
        """Return the (T, N) voltages of the day, by its quickest route: one batch."""
        result = model.calculate_state_estimation(
            symmetric=False,
            calculation_method="iterative_linear",
            update_data=self.day,
            error_tolerance=1e-6,
            max_iterations=100,
            output_component_types={"node": ["u_pu"]},
        )
        voltage = result["node"]["u_pu"][:, :-1]
        return voltage.reshape(len(voltage), -1)
