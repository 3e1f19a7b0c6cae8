"""The IEEE 37-node test feeder, from the figures of the IEEE PES Test Feeder Working Group.

It is a 4.8 kV three-wire delta feeder of underground cable, behind an open-delta regulator.
"""

import numpy as np

# Cable configuration: ohms per mile for aa, ab, bb and ac (bc equals ab, and cc equals aa), and
# the shunt susceptance of each phase in microsiemens per mile.
_CABLES = {
    721: (0.2926 + 0.1973j, 0.0673 - 0.0368j, 0.2646 + 0.1900j, 0.0337 - 0.0417j, 159.7919),
    722: (0.4751 + 0.2973j, 0.1629 - 0.0326j, 0.4488 + 0.2678j, 0.1234 - 0.0607j, 127.8306),
    723: (1.2936 + 0.6713j, 0.4871 + 0.2111j, 1.3022 + 0.6326j, 0.4585 + 0.1521j, 74.8405),
    724: (2.0952 + 0.7758j, 0.5204 + 0.2738j, 2.1068 + 0.7398j, 0.4926 + 0.2123j, 60.2483),
}

# fmt: off
# Bus: the bus that feeds it, feet of cable, and the configuration.
_SEGMENTS = {
    701: ("799r", 1850, 721), 702: (701, 960, 722), 703: (702, 1320, 722), 704: (713, 520, 723),
    705: (702, 400, 724), 706: (720, 600, 723), 707: (720, 920, 724), 708: (709, 320, 723),
    709: (730, 200, 723), 710: (734, 520, 724), 711: (738, 400, 723), 712: (705, 240, 724),
    713: (702, 360, 723), 714: (704, 80, 724), 718: (714, 520, 724), 720: (704, 800, 723),
    722: (707, 120, 724), 724: (707, 760, 724), 725: (706, 280, 724), 727: (703, 240, 724),
    728: (744, 200, 724), 729: (744, 280, 724), 730: (703, 600, 723), 731: (709, 600, 723),
    732: (708, 320, 724), 733: (708, 320, 723), 734: (733, 560, 723), 735: (710, 200, 724),
    736: (710, 1280, 724), 737: (734, 640, 723), 738: (737, 400, 723), 740: (711, 200, 724),
    741: (711, 400, 723), 742: (705, 320, 724), 744: (727, 280, 723),
}

# Spot loads in kW + j kvar, by the pair of phases that they join: a is ab, b is bc and c is ca.
_SPOT_LOADS = {
    "a": {701: 140 + 70j, 714: 17 + 8j, 718: 85 + 40j, 729: 42 + 21j, 733: 85 + 40j,
          737: 140 + 70j, 738: 126 + 62j, 742: 8 + 4j, 744: 42 + 21j},
    "b": {701: 140 + 70j, 714: 21 + 10j, 722: 140 + 70j, 724: 42 + 21j, 725: 42 + 21j,
          731: 85 + 40j, 736: 42 + 21j, 742: 85 + 40j},
    "c": {701: 350 + 175j, 712: 85 + 40j, 713: 85 + 40j, 720: 85 + 40j, 722: 21 + 10j,
          727: 42 + 21j, 730: 85 + 40j, 732: 42 + 21j, 734: 42 + 21j, 735: 85 + 40j,
          740: 85 + 40j, 741: 42 + 21j},
    "": {728: 126 + 63j},
}
# fmt: on
_CONDUCTORS = {"a": "1.2", "b": "2.3", "c": "3.1", "": "1.2.3"}


def ieee37() -> list[str]:
    """Return the feeder as OpenDSS commands, with its loads at constant power."""
    commands = [
        "new circuit.ieee37 basekv=230 mvasc3=2e5 mvasc1=2.1e5",
        _transformer("subxf", "sourcebus 799", "230 4.8", kva=2500, r=2, x=8),
        _transformer("xfm1", "709 775", "4.8 0.48", kva=500, r=0.09, x=1.81),
        "new line.common phases=1 bus1=799.2 bus2=799r.2 r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0",
    ]
    # An open-delta pair sees its currents 30 degrees off, so the compensator is turned to match.
    for unit, phase, turn in (("reg1a", 1, 30), ("reg1c", 3, -30)):
        compensator = (1.5 + 3j) * np.exp(1j * np.radians(turn))
        commands += [
            f"new transformer.{unit} phases=1 buses=[799.{phase}.2 799r.{phase}.2] "
            "conns=[delta delta] kvs=[4.8 4.8] kvas=[2000 2000] xhl=1",
            f"new regcontrol.c{unit} transformer={unit} winding=2 vreg=122 band=2 ptratio=40 "
            f"ctprim=350 r={compensator.real:.3f} x={compensator.imag:.3f}",
        ]
    for code, (aa, ab, bb, ac, susceptance) in _CABLES.items():
        r, x = (
            "{} | {} {} | {} {} {}".format(*part([aa, ab, bb, ac, ab, aa]))
            for part in (np.real, np.imag)
        )
        c = 1e3 * susceptance / (2 * np.pi * 60)
        commands.append(
            f"new linecode.{code} nphases=3 units=mi rmatrix=[{r}] xmatrix=[{x}] "
            f"cmatrix=[{c} | 0 {c} | 0 0 {c}]"
        )
    commands += [
        f"new line.{start}_{end} bus1={start} bus2={end} linecode={code} length={feet} units=ft"
        for end, (start, feet, code) in _SEGMENTS.items()
    ]
    commands += [
        f"new load.s{bus}{pair} bus1={bus}.{_CONDUCTORS[pair]} phases={1 if pair else 3} "
        f"conn=delta kv=4.8 kw={power.real} kvar={power.imag} vminpu=0.7"
        for pair, loads in _SPOT_LOADS.items()
        for bus, power in loads.items()
    ]
    return [*commands, "set voltagebases=[230 4.8 0.48]", "calcvoltagebases"]


def _transformer(name: str, buses: str, kvs: str, *, kva: float, r: float, x: float) -> str:
    return (
        f"new transformer.{name} buses=[{buses}] conns=[delta delta] kvs=[{kvs}] "
        f"kvas=[{kva} {kva}] %loadloss={r} xhl={x}"
    )
