"""Expand a command line, and the experiment that it names, into the cells of a study."""

import math
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, TypeVar

from feederbench.conf.compose import Composer, Tree
from feederbench.conf.methods import build
from feederbench.conf.overrides import parse, read_values
from feederbench.conf.run import Cell, Design, Launch, Run
from feederbench.conf.schema import Method
from feederbench.conf.typed import convert, hints, type_at
from feederbench.errors import InputError, suggest
from feederbench.limits import MAX_GRID_CELLS, check_limit

Schema = TypeVar("Schema")

_CONTRACTS = {
    "estimator": ("setup", "predict", "update"),
    "placement": ("choose",),
    "forecast": ("fit", "predict"),
    "procedures": ("run", "plots"),
}


@dataclass(frozen=True)
class Part:
    """One experiment's grid."""

    name: str
    design: Design
    swept: tuple[str, ...]
    cells: list[tuple[dict[str, Any], Cell]]  # each with its values of the swept keys
    config: Tree  # as an experiment's file that lays out the same cells


@dataclass(frozen=True)
class Study:
    """What a command line asks for."""

    launch: Launch
    design: Design
    parts: list[Part]
    folders: tuple[Path, ...]  # where the user's own files are
    arguments: tuple[str, ...]  # those that decide the numbers
    is_changed: bool  # whether any of them changes the experiment

    @property
    def command(self) -> str:
        """The command that gives the same numbers."""
        return shlex.join(["feederbench", "run", *self.arguments])


def expand(arguments: Sequence[str]) -> Study:
    """Read and check the arguments of `feederbench run`. Nothing is computed or started."""
    given = parse(["dry_run=true" if a == "--dry-run" else a for a in arguments], Run)
    launch = {key: each for key, each in given.values.items() if _is_in(Launch, key)}
    values = {key: each for key, each in given.values.items() if key not in launch}
    experiments = launch.pop("experiment", [None])
    for key, each in given.values.items():
        if len(each) > 1 and key != "experiment" and not _is_in(Cell, key):
            raise InputError(f"{key} takes one value for the whole study, and cannot be swept.")
    if len(experiments) > 1:
        values["studies"], experiments = [experiments], [None]
    composer, experiment = Composer("run", Run, given.folders), experiments[0]
    first = {key: each[0] for key, each in (launch | values).items()}
    tree = composer.tree(first, experiment) | {"experiment": experiment}
    parts = list(_parts(composer, values, experiment, ()))
    _check_size(sum(len(part.cells) for part in parts))
    _check_methods(parts)
    if "feeder.buses" in values and all(
        c.feeder.name != "radial" for p in parts for _, c in p.cells
    ):
        raise InputError(
            "feeder.buses is the size of the feeder radial, so it needs feeder=radial."
        )
    shown = [word for word in arguments if word not in ("--dry-run", "-m", "--multirun")]
    shown = [
        word
        for word in shown
        if not _is_in(Launch, word.partition("=")[0]) or word.startswith("experiment=")
    ]
    folders = (*given.folders, Path.cwd())
    return Study(
        _view(tree, Launch), _view(tree, Design), parts, folders, tuple(shown), bool(values)
    )


def _parts(
    composer: Composer, values: dict[str, list[Any]], name: str | None, within: tuple[Any, ...]
) -> Iterator[Part]:
    if name in within:
        raise InputError(f"The experiment '{name}' lists itself under studies.")
    tree = composer.tree({key: each[0] for key, each in values.items()}, name)
    for key in tree:
        type_at(Run, str(key))
    design = _view(tree, Design)
    if design.studies:
        inherited = {key: each for key, each in values.items() if not _is_in(Design, key)}
        for part in dict.fromkeys(design.studies):
            yield from _parts(composer, inherited, part, (*within, name))
        return

    axes = {key: _axis(key, each) for key, each in _dotted(design.sweep)}
    axes |= {key: each for key, each in values.items() if _is_in(Cell, key)}
    if len(axes.get("estimators", ())) > 1:  # rows differ by estimator anyway
        axes["estimators"] = [[name for each in axes["estimators"] for name in _listed(each)]]
    if "feeder.path" in axes and None not in axes["feeder.path"]:
        axes.pop("feeder", None)
    cases = [dict(_dotted(case)) for case in design.cases] or [{}]
    _check_size(len(cases) * math.prod(map(len, axes.values())))
    # The command line wins over a case, and a case over the file's own sweep.
    settings = [
        chosen | {key: value for key, value in case.items() if key not in values}
        for case in cases
        for chosen in (dict(zip(axes, each, strict=True)) for each in product(*axes.values()))
    ]
    keys = dict.fromkeys(key for each in settings for key in each)
    swept = tuple(key for key in keys if len({repr(each.get(key)) for each in settings}) > 1)
    cells = []
    for each in {repr(each): each for each in settings}.values():
        cell = _view(composer.tree(each, name), Cell)
        if cell.estimators:
            told = {key: each[key] if key in each else _value(cell, key) for key in swept}
            cells.append((told, _named(cell)))
    if not cells and not design.procedures:
        raise InputError(f"estimators is empty. {suggest('', tree['estimator'])}")
    config = {key: value for key, value in tree.items() if not _is_in(Launch, key)}
    yield Part(name or "study", design, swept, cells, config | {"sweep": axes})


def _dotted(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the keys of a sweep or a case, which may be nested, with their values."""
    for name, value in tree.items():
        key = prefix + str(name).lstrip("+")
        type_at(Run, key)
        if not _is_in(Cell, key):
            raise InputError(f"{key} takes one value for the whole study, and cannot be swept.")
        if isinstance(value, dict) and "_target_" not in value:
            yield from _dotted(value, f"{key}.")
        else:
            yield key, value


def _value(cell: Cell, key: str) -> Any:
    """Return what a cell has for a key that its case leaves alone."""
    value: Any = asdict(cell)
    for part in key.split("."):
        value = (value or {}).get(part)
    if isinstance(value, dict):  # a group
        return value.get("name") or value.get("_target_")
    return (
        list(value)
        if isinstance(value, tuple)
        else str(value)
        if isinstance(value, Path)
        else value
    )


def _axis(key: str, values: Any) -> list[Any]:
    """Return the values of a key under `sweep`: a list, or text as on the command line."""
    if values == []:
        raise InputError(f"The sweep of {key} has no value.")
    return read_values(key, values, Run) if isinstance(values, str) else _listed(values)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _named(cell: Cell) -> Cell:
    """Keep only the methods that a cell uses. A dotted name is its own `_target_`."""

    def method(name: str, key: str, known: Mapping[str, Method]) -> Method:
        if name in known:
            return known[name]
        if "." in name:
            return {"_target_": name}
        raise InputError(
            f"There is no {key} '{name}'. {suggest(name, known)} For one of your own, add "
            f"{key}.{name}._target_=my_file.MyClass."
        )

    for key, known in (("estimator", cell.estimator), ("placement", cell.placement)):
        whole = [name for name in known if "_target_" in known[name]]
        for name in known.keys() - whole:
            raise InputError(
                f"{key}.{name} has options, but there is no such {key}. {suggest(name, whole)} "
                f"To give options to one of your own, name it: {key}.mine._target_=my_file.MyClass."
            )
    placement = cell.sensors.placement
    return replace(
        cell,
        estimator={name: method(name, "estimator", cell.estimator) for name in cell.estimators},
        placement={placement: method(placement, "placement", cell.placement)},
    )


def _check_methods(parts: Sequence[Part]) -> None:
    """Make each method once, so that a wrong class or option is refused before the study starts."""
    methods: dict[tuple[str, str], Method] = {}
    for part in parts:
        methods |= {(f"procedures.{n}", repr(m)): m for n, m in part.design.procedures.items()}
        for _, cell in part.cells:
            methods["forecast", repr(cell.forecast)] = cell.forecast
            methods |= {(f"estimator.{n}", repr(m)): m for n, m in cell.estimator.items()}
            methods |= {(f"placement.{n}", repr(m)): m for n, m in cell.placement.items()}
    for (key, _), method in methods.items():
        instance = build(method, key)
        for needed in _CONTRACTS[key.partition(".")[0]]:
            if not callable(getattr(instance, needed, None)):
                raise InputError(f"{key}: {method['_target_']} has no method '{needed}'.")


def _check_size(cells: int) -> None:
    check_limit(cells, MAX_GRID_CELLS, "cells in the grid", "Split the study, or sweep less.")


def _is_in(schema: Any, key: str) -> bool:
    return key.lstrip("+").partition(".")[0] in hints(schema)


def _view(tree: Tree, schema: type[Schema]) -> Schema:
    view: Schema = convert({key: tree[key] for key in hints(schema) if key in tree}, schema)
    return view
