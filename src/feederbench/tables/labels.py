"""What a reading is of: its bus, phase and quantity, in the many ways that they are written."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from feederbench.errors import suggest
from feederbench.tables.headers import Names
from feederbench.tables.table import Table

QUANTITIES = ("v_pu", "v_volt", "angle_deg", "p_kw", "q_kvar")
_KINDS = {
    "v": "v u vm vmag voltage magnitude",
    "angle": "angle ang theta vangle vang voltageangle phaseangle",
    "p": "p power activepower",
    "q": "q reactivepower",
}
_UNITS = {  # unit -> kind, quantity, scale
    "pu": ("v", "v_pu", 1.0),
    "kv": ("v", "v_volt", 1e3),
    **dict.fromkeys(("v", "volt", "volts"), ("v", "v_volt", 1.0)),
    **dict.fromkeys(("deg", "degree", "degrees"), ("angle", "angle_deg", 1.0)),
    **dict.fromkeys(("rad", "radians"), ("angle", "angle_deg", math.degrees(1))),
    **{f"{k}w": ("p", "p_kw", scale) for k, scale in (("", 1e-3), ("k", 1.0), ("m", 1e3))},
    **{f"{k}var": ("q", "q_kvar", scale) for k, scale in (("", 1e-3), ("k", 1.0), ("m", 1e3))},
}
# A kind with no unit has its usual one; that of a voltage is told from its size later.
_USUAL = {"v": "voltage", "angle": "angle_deg", "p": "p_kw", "q": "q_kvar"}
_SPELLINGS = {
    **{unit: (quantity, scale) for unit, (_, quantity, scale) in _UNITS.items()},
    **{name: (_USUAL[kind], 1.0) for kind, names in _KINDS.items() for name in names.split()},
    **{
        name + unit: (quantity, scale)
        for unit, (kind, quantity, scale) in _UNITS.items()
        for name in _KINDS[kind].split()
    },
}
_TOTAL = ("", "abc", "123", "total", "all", "sum", "null", "none", "nan", "3ph", "3p")


class Label(NamedTuple):
    """What a stream of readings is of. The bus is spelled as in the model."""

    bus: str
    phase: str  # as in "a" or "ba"; empty for a total
    quantity: str  # one of QUANTITIES, or "voltage" if its unit is not stated


def parse_phase(text: str) -> str | None:
    """Read a phase such as "A", "2", "L1", "a-n" or "L1-L2". None if it is none."""
    text = re.sub(r"[\W_]|phase", "", re.sub(r"[.,]0+$", "", text.lower()))
    if text in _TOTAL or text == "na":
        return ""
    letters = re.sub("l|[ng]$", "", text).translate(str.maketrans("123", "abc"))
    return letters if re.fullmatch(r"([abc])(?!\1)[abc]?", letters) else None


def parse_quantity(text: str) -> tuple[str, float] | None:
    """Read a quantity such as "v_pu" or "Voltage (kV)"; return its name and the scale to it."""
    plain = re.sub(r"[\W_]", "", text.lower().replace("°", "deg"))
    if plain == "v" and text.strip().lower() != "v":
        return "v_volt", 1.0  # "(V)" is a unit
    return _SPELLINGS.get(plain)


def read_label(
    table: Table, at: int, header: str, parts: dict[str, str], names: Names, buses: Sequence[str]
) -> tuple[Label, float] | None:
    """Make a stream's label and scale from its header and its row. None if it is to be ignored."""
    if table.ignores(*parts.values()):
        return None
    row = at if parts.keys() - {"unit"} else None
    if header:
        stated = _split_header(header, None if "bus" in parts else names)
        if stated is None:
            raise table.error(
                f"the header '{header}' names no phase or quantity. {suggest('', QUANTITIES)} "
                "To leave out the column, add it to tables.ignore."
            )
        parts = parts | {role: text for role, text in stated.items() if text}
    bus, phase = parts.get("bus", ""), parts.get("phase", "")
    if not names.find(bus) and (node := _split_header(bus, names)) and names.find(node["bus"]):
        # A node as OpenDSS writes it, such as 701.1, or a whole channel's name.
        bus, phase = node["bus"], phase or node["phase"]
        parts = {"quantity": node["quantity"]} | parts
    if table.ignores(bus):
        return None
    if len(found := names.find(bus)) != 1:
        hint = suggest(bus, [buses[index] for index in found] or buses)
        raise table.error(
            f"the feeder has no energised bus '{bus}'. {hint} Correct the name, or add it to "
            "tables.ignore to leave it out.",
            row,
        )
    if table.ignores(buses[found[0]]):
        return None
    if (letters := parse_phase(phase)) is None:
        raise table.error(
            f"'{phase}' is not a phase. Use a, b, c (or 1, 2, 3), ab, bc, ca, or nothing for "
            "the total power.",
            row,
        )
    text, unit = parts.get("quantity", ""), parts["unit"]
    quantity = parse_quantity(f"{text}({unit})" if unit else text or "voltage")
    if quantity is None and (named := parse_quantity(text)):
        by_unit = parse_quantity(f"({unit})")
        if by_unit is None or by_unit[0] == named[0]:
            quantity = by_unit or named
    if quantity is None:
        raise table.error(
            f"'{f'{text} {unit}'.strip()}' is not a quantity. {suggest('', QUANTITIES)} To leave "
            "out its rows, add it to tables.ignore.",
            row,
        )
    return Label(buses[found[0]], letters, quantity[0]), quantity[1]


def _split_header(header: str, names: Names | None) -> dict[str, str] | None:
    """Split "701.a.v_pu", "v_pu_701_a" or "701 Vab (kV)". With no `names`, it holds no bus.

    Bus names hold separators too, so the longest stretch that is a bus, with a phase and a
    quantity around it, wins. Failing that, the shortest that would be one is returned.
    """
    if names is None:
        return _phase_and_quantity(header)
    tokens = list(re.finditer(r"[^\s_.:/|,()\[\]-]+", header))[:16]
    unknown = None
    for length in range(len(tokens), 0, -1):
        for first, last in zip(tokens, tokens[length - 1 :], strict=False):
            before = re.sub(r"(?i)\bbus[\W_]*$", "", header[: first.start()])
            if rest := _phase_and_quantity(f"{before} {header[last.end() :]}"):
                rest["bus"] = header[first.start() : last.end()]
                if names.find(rest["bus"]):
                    return rest
                if unknown is None or len(rest["bus"]) < len(unknown["bus"]):
                    unknown = rest
    return unknown


def _phase_and_quantity(text: str) -> dict[str, str] | None:
    text = re.sub(r"(?i)(?<![a-z])([vupq])(?=(l?[123]|[abc]){1,2}n?(?![a-z]))", r"\1 ", text)
    tokens = re.findall(r"\(\w+\)|\[\w+\]|[^\W_]+|°", text)
    for start in range(len(tokens) + 1):
        for stop in range(start, min(start + 3, len(tokens)) + 1):
            phase, rest = "".join(tokens[start:stop]), " ".join(tokens[:start] + tokens[stop:])
            if parse_phase(phase) is not None and (not rest or parse_quantity(rest)):
                return {"phase": phase, "quantity": rest}
    return None
