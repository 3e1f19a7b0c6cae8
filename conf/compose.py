"""Compose a command's config with Hydra, and check it against its schema."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import hydra
import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from hydra.initialize import get_gh_backup, restore_gh_from_backup
from omegaconf import OmegaConf, _utils
from omegaconf.errors import OmegaConfBaseException

from feederbench.conf.methods import search_in
from feederbench.conf.overrides import literal, parse
from feederbench.conf.typed import convert, type_at
from feederbench.errors import InputError, suggest

Tree: TypeAlias = dict[str, Any]
Schema = TypeVar("Schema")

_CONF = Path(__file__).parent
_EXPERIMENTS = "pkg://feederbench.experiments"
_GROUPS = ("feeder", "loads", "forecast", "runner")


def compose(root: str, schema: type[Schema], arguments: Sequence[str]) -> Schema:
    """Return conf/`root`.yaml under a command line's overrides, as an instance of `schema`."""
    given = parse(arguments, schema, sweeps=False)
    settings = {key: values[0] for key, values in given.values.items()}
    return convert(Composer(root, schema, given.folders).tree(settings), schema)


class Composer:
    """Composes one root config under many settings. Hydra runs once for each choice of groups."""

    def __init__(self, root: str, schema: Any, folders: Sequence[Path] = ()) -> None:
        self._root, self._schema, self._folders = root, schema, tuple(folders)
        self._composed: dict[Any, Tree] = {}
        search_in([*folders, Path.cwd()])

    def tree(self, settings: Mapping[str, Any], experiment: str | None = None) -> Tree:
        """Return the plain, resolved config. `settings` has dotted keys, and wins over files."""
        choices = {k: v for k, v in settings.items() if k in _GROUPS and not isinstance(v, dict)}
        tree = deepcopy(self._compose(experiment, choices))
        dotted = {key: tree.pop(key) for key in list(tree) if "." in str(key)}
        for group in _GROUPS:
            if isinstance(tree.get(group), str):  # a file may also choose as `feeder: ieee13`
                choice = {group: choices.get(group, tree[group])}
                tree[group] = deepcopy(self._compose(None, choice)[group])
        self._set(tree, dotted)
        for group, choice in choices.items():  # Hydra merges the experiment after the group
            chosen = self._compose(None, {group: choice})[group]
            own = self._compose(experiment, {}).get(group)
            if isinstance(own, dict) and own.get("_target_") != chosen.get("_target_"):
                tree[group] = deepcopy(chosen)  # the options were those of another class
            tree[group] |= {key: chosen[key] for key in ("name", "path") if key in chosen}
        self._set(tree, {key: value for key, value in settings.items() if key not in choices})
        if "${" not in repr(tree):
            return tree
        with _explained("The config"):
            return OmegaConf.to_container(OmegaConf.create(tree), resolve=True)  # type: ignore[return-value]

    def _set(self, tree: Tree, settings: Mapping[str, Any]) -> None:
        for key, value in settings.items():
            type_at(self._schema, key)
            _assign(tree, key, value)

    def _compose(self, experiment: str | None, choices: Mapping[str, Any]) -> Tree:
        key = (experiment, repr(sorted(choices.items())))
        if key in self._composed:
            return self._composed[key]
        overrides, classes = [], {}
        for group, choice in choices.items():
            options = sorted(_names([folder / group for folder in (_CONF, *self._folders)]))
            if choice in options:
                overrides.append(f"{group}='{choice}'")
            elif group == "forecast" and "." in str(choice):
                classes[group] = {"_target_": choice}
            else:
                hint = f"Choose from: {', '.join(options)}."
                if group in ("feeder", "loads"):
                    hint += f" For a file of your own, use {group}.path."
                raise InputError(f"{group} cannot be '{choice}'. {hint}")
        defaults = [self._root, *([f"{self._find(experiment)}@_global_"] if experiment else [])]
        search = [literal(f"file://{folder}") for folder in self._folders] + [_EXPERIMENTS]
        primary = {"defaults": [*defaults, "_self_"], "hydra": {"searchpath": search}}
        with _explained(f"experiment={experiment}" if experiment else "The config"), _hydra():
            ConfigStore.instance().store("feederbench_primary", primary)
            config = hydra.compose("feederbench_primary", overrides, return_hydra_config=True)
        tree: Any = OmegaConf.to_container(config)
        if swept := tree.pop("hydra")["sweeper"].get("params"):  # Hydra's own place for a sweep
            tree["sweep"] = swept | convert(tree.get("sweep", {}), dict[str, Any], "sweep")
        self._composed[key] = tree | classes
        return self._composed[key]

    def _find(self, experiment: str) -> str:
        """Return Hydra's name for an experiment. The user's own come first."""
        from feederbench import experiments

        places = [(f, sub) for f in self._folders for sub in ("experiment/", "experiments/", "")]
        known = []
        for folder, sub in [*places, (Path(experiments.__file__).parent, "")]:
            if (folder / sub / f"{experiment}.yaml").is_file():
                return sub + experiment
            known += _names([folder / sub])
        raise InputError(
            f"There is no experiment '{experiment}'. {suggest(experiment, known)} "
            "For one of your own, add --config-dir with its folder."
        )


def _names(folders: Sequence[Path]) -> list[str]:
    return sorted({path.stem for folder in folders for path in folder.glob("*.yaml")})


def _assign(tree: Tree, key: str, value: Any) -> None:
    *parents, last = key.split(".")
    for parent in parents:
        if not isinstance(tree.get(parent), dict):
            tree[parent] = {}
        tree = tree[parent]
    if isinstance(value, dict) and isinstance(tree.get(last), dict):
        for name, each in value.items():
            _assign(tree[last], str(name), each)
    else:
        tree[last] = deepcopy(value)


@contextmanager
def _explained(what: str) -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError, OSError) as error:
        cause = str(error).split("Config search path")[0]
        raise InputError(f"{what} cannot be read: {' '.join(cause.split())}") from None


@contextmanager
def _hydra() -> Iterator[None]:
    """Set Hydra up, even inside a user's own Hydra program, to read YAML's 0701 as text."""
    stock = _utils.get_yaml_loader

    def whole_number(loader: Any, node: Any) -> int | str:
        number = loader.construct_yaml_int(node)
        return number if str(number) == node.value else node.value

    def loader() -> Any:
        keeping = stock()
        keeping.add_constructor("tag:yaml.org,2002:int", whole_number)
        return keeping

    outer = get_gh_backup()
    GlobalHydra.instance().clear()
    _utils.get_yaml_loader = loader
    try:
        with hydra.initialize_config_module("feederbench.conf", version_base="1.3"):
            yield
    finally:
        _utils.get_yaml_loader = stock
        restore_gh_from_backup(outer)
