"""Append changes to a model's script."""

from collections.abc import Mapping
from dataclasses import replace

from feederbench.network.opendss import engine
from feederbench.network.script import Script


def edited(script: Script, lengths: Mapping[str, float], taps: Mapping[str, float]) -> Script:
    """Return a script with lines' lengths scaled, and transformers' first windings on new taps."""
    commands = [f"edit {quoted(name)} wdg=1 tap={tap}" for name, tap in taps.items()]
    with engine(script) as dss:
        for name, factor in lengths.items():
            dss.Lines.Name(name.partition(".")[2])
            commands.append(f"edit {quoted(name)} length={factor * dss.Lines.Length()}")
    return replace(script, commands=(*script.commands, *commands), origins=())


def quoted(name: str) -> str:
    """Wrap a name in one of OpenDSS's pairs of quotes, so that it stays one token.

    A name that OpenDSS has parsed cannot hold all five closing marks.
    """
    opening, closing = next(pair for pair in ('""', "''", "()", "[]", "{}") if pair[1] not in name)
    return f"{opening}{name}{closing}"
