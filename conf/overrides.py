"""Hydra's override syntax, read so that names and paths stay the text that was typed."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, is_dataclass
from itertools import islice
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, QuotedString
from hydra.errors import HydraException

from feederbench.conf.typed import required, type_at
from feederbench.errors import InputError
from feederbench.limits import MAX_GRID_CELLS, check_limit

_FUNCTION = re.compile(r"(range|choice|sort|shuffle)\(.*\)")
_ITEM = re.compile(r"""\s*('[^']*'|"[^"]*"|\[[^\]]*\]|[^,]*?)\s*(?:,|$)""")


@dataclass(frozen=True)
class Arguments:
    """A command line: the values of each key, of which a sweep has several, and --config-dir."""

    values: dict[str, list[Any]]
    folders: tuple[Path, ...] = ()


def parse(arguments: Sequence[str], schema: Any, *, sweeps: bool = True) -> Arguments:
    """Read `key=value` overrides and `--config-dir`. Without `sweeps`, a comma spans no grid."""
    values, folders = {}, []
    words = iter(arguments)
    for word in words:
        key, equals, text = word.partition("=")
        if key in ("--config-dir", "-cd"):
            folder = Path(text if equals else next(words, "")).expanduser()
            if not folder.is_dir():
                raise InputError(f"--config-dir must be a folder, and '{folder}' is not one.")
            folders.append(folder.absolute())
        elif word in ("-m", "--multirun"):
            continue
        elif word.startswith("-") or not equals:
            raise InputError(
                f"Cannot read '{word}'. Write key=value, with quotes around it if it has a space. "
                "--help lists the keys."
            )
        else:
            key = key.strip().lstrip("+")
            values[key] = read_values(key, text, schema, sweeps=sweeps)
    return Arguments(values, tuple(folders))


def read_values(key: str, text: str, schema: Any, *, sweeps: bool = True) -> list[Any]:
    """Return the values that the text after `key=` stands for."""
    kind = required(type_at(schema, key))
    listed = get_origin(kind) is tuple
    item = get_args(kind)[0] if listed else kind
    if kind is Path and (not sweeps or key == "out" or _exists(text)):
        return [_text(text)]
    named = item in (str, Path) or get_origin(item) is Literal
    if (named or (is_dataclass(kind) and "{" not in text)) and not _FUNCTION.fullmatch(text):
        if not sweeps and not listed:
            return [_text(text)]
        values = [_names(each) if listed else _text(each) for each in _split(text)]
        return values if sweeps else [[name for each in values for name in each or ()]]
    values = _hydra(key, text)
    if len(values) > 1 and not sweeps:
        raise InputError(f"{key}={text} is a sweep. Give one value, or a list in [brackets].")
    return values


def literal(text: str) -> str:
    """Escape text, so that OmegaConf sees no interpolation in it."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _exists(text: str) -> bool:
    try:
        return Path(text).expanduser().exists()
    except (OSError, ValueError, RuntimeError):
        return False


def _split(text: str) -> list[str]:
    return [item for item in _ITEM.findall(text) if item] or [""]


def _text(text: str) -> str | None:
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return literal(text[1:-1])
    return None if text == "null" else literal(text)


def _names(text: str) -> list[str | None] | None:
    if text.startswith("[") and text.endswith("]"):
        return [_text(name) for name in _split(text[1:-1]) if name]
    return None if text == "null" else [_text(text)]


def _hydra(key: str, text: str) -> list[Any]:
    try:
        override: Override = OverridesParser.create().parse_override(f"key={text}")
        if not override.is_sweep_override():
            return [override.value()]
        values = list(islice(override.sweep_iterator(), MAX_GRID_CELLS + 1))
    except (HydraException, ValueError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(
            f"Cannot read {key}={text} ({cause}). Write one value, several with commas, "
            "range(start,stop) or a [list]."
        ) from None
    if not values:
        raise InputError(f"{key}={text} gives no value.")
    check_limit(len(values), MAX_GRID_CELLS, f"or more values of {key}", "Sweep fewer.")
    return [_unquoted(value) for value in values]


def _unquoted(value: Any) -> Any:
    if isinstance(value, list):
        return [_unquoted(each) for each in value]
    if isinstance(value, dict):
        return {name: _unquoted(each) for name, each in value.items()}
    return value.text if isinstance(value, QuotedString) else value
