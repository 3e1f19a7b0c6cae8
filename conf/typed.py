"""Check plain config values against a schema, and name the key that is wrong."""

import math
from collections.abc import Callable, Iterable
from dataclasses import MISSING, fields, is_dataclass
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from feederbench.errors import InputError, suggest

_NOUNS = {int: "a whole number", float: "a number", bool: "true or false", Path: "a path"}


hints: Callable[[Any], dict[str, Any]] = cache(get_type_hints)  # each field's type in a schema


def required(kind: Any) -> Any:
    """Return `X` for `X | None`, and any other type as it is."""
    if get_origin(kind) in (Union, UnionType):
        return next(each for each in get_args(kind) if each is not NoneType)
    return kind


def type_at(schema: Any, key: str) -> Any:
    """Return the type of a dotted key, or refuse it with the valid ones."""
    kind, parts = schema, key.split(".")
    for depth, part in enumerate(parts):
        kind = required(kind)
        if get_origin(kind) is dict:
            kind = get_args(kind)[1]
        elif is_dataclass(kind) and part in hints(kind):
            kind = hints(kind)[part]
        elif kind is not Any:
            raise _unknown(key, ".".join(parts[:depth]), kind, _keys(schema))
    return kind


def convert(value: Any, kind: Any, key: str = "") -> Any:
    """Return `value` as a `kind`, which is a schema or the type of one of its fields."""
    if kind is Any or (value is None and required(kind) is not kind):
        return value
    kind = required(kind)
    origin, arguments = get_origin(kind), get_args(kind)
    if is_dataclass(kind) or origin is dict:
        if not isinstance(value, dict):
            raise InputError(f"{key} must hold keys of its own, not {_shown(value)}.")
        if origin is not dict:
            return _instance(value, kind, key)
        return {str(k): convert(each, arguments[1], f"{key}.{k}") for k, each in value.items()}
    if origin is tuple:
        items = value if isinstance(value, list | tuple) else [value]
        return tuple(convert(item, arguments[0], key) for item in items)
    if origin is Literal:
        if value not in arguments:
            raise InputError(f"{key} cannot be {_shown(value)}. {suggest(str(value), arguments)}")
        return value
    try:
        return _scalar(value, kind)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        noun = _NOUNS.get(kind, "text")
        raise InputError(f"{key} must be {noun}, not {_shown(value)}.") from None


def _scalar(value: Any, kind: Any) -> Any:
    if isinstance(value, bool) != (kind is bool) or not isinstance(value, str | int | float):
        raise TypeError
    if kind is Path and value != "":
        return Path(str(value)).expanduser().absolute()
    if kind in (Path, int, float) and not math.isfinite(float(value)):
        raise ValueError
    if kind is int and not float(value).is_integer():
        raise ValueError
    return kind(value)


def _instance(values: dict[str, Any], schema: Any, key: str) -> Any:
    prefix, kinds = f"{key}." if key else "", hints(schema)
    for name in values:
        if name not in kinds:
            raise _unknown(f"{prefix}{name}", key, schema, ())
    for field in fields(schema):
        needed = field.default is MISSING and field.default_factory is MISSING
        if needed and values.get(field.name, "???") == "???":
            raise InputError(f"{prefix}{field.name} is needed. Add {prefix}{field.name}=...")
    return schema(**{k: convert(value, kinds[k], prefix + k) for k, value in values.items()})


def _keys(schema: Any, prefix: str = "") -> Iterable[str]:
    for name, kind in hints(schema).items():
        yield prefix + name
        if is_dataclass(kind):
            yield from _keys(kind, f"{prefix}{name}.")


def _unknown(key: str, parent: str, kind: Any, everywhere: Iterable[str]) -> InputError:
    if not is_dataclass(kind):
        return InputError(f"There is no key '{key}': {parent} takes one value, as {parent}=...")
    beside = [f"{parent}.{name}".lstrip(".") for name in hints(kind)]
    known = [*beside, *everywhere]
    near = get_close_matches(key, known, n=1) or [k for k in known if k.endswith(f".{key}")]
    guess = f" Did you mean {near[0]}?" if near else ""
    return InputError(f"There is no key '{key}'.{guess} Choose from: {', '.join(beside)}.")


def _shown(value: Any) -> str:
    return "null" if value is None else f"'{value}'"
