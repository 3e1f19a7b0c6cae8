"""Estimators, forecasters and placements, named by a Hydra `_target_`."""

import inspect
import pkgutil
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, get_type_hints

from feederbench.conf.schema import Method
from feederbench.conf.typed import convert
from feederbench.errors import InputError, suggest


def search_in(folders: Iterable[Path]) -> None:
    """Let targets name the user's own files in these folders."""
    sys.path += [str(folder) for folder in folders if str(folder) not in sys.path]


def locate(method: Method, key: str) -> Any:
    """Return the class or function that `key` names, after checking its options."""
    target = method.get("_target_")
    if not isinstance(target, str):
        raise InputError(f"{key} needs a _target_, as in {key}._target_=my_file.MyClass.")
    try:
        found = pkgutil.resolve_name(target)
    except Exception as error:
        module, _, name = target.rpartition(".")
        if module in sys.modules:
            known = [
                each for each, value in vars(sys.modules[module]).items() if inspect.isclass(value)
            ]
            raise InputError(
                f"{key}: {module} has no class '{name}'. {suggest(name, known)}"
            ) from None
        raise InputError(
            f"{key}: cannot load '{target}' ({type(error).__name__}: {error}). Write it as "
            "my_file.MyClass, with my_file.py in the working folder or in --config-dir."
        ) from None
    if not callable(found):
        raise InputError(f"{key}: '{target}' is not a class.")
    try:
        parameters = inspect.signature(found).parameters
    except ValueError:  # a compiled class
        return found
    if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        for option in options(method).keys() - parameters.keys():
            hint = suggest(option, parameters) if parameters else "It has none."
            raise InputError(f"{key}: {target} has no option '{option}'. {hint}")
    return found


def options(method: Method) -> dict[str, Any]:
    """Return the keyword arguments of a method."""
    return {name: value for name, value in method.items() if name not in ("_target_", "_convert_")}


def build(method: Method, key: str) -> Any:
    """Make an instance. An option that has a `_target_` of its own is built first."""
    factory = locate(method, key)
    try:
        kinds = get_type_hints(factory.__init__ if inspect.isclass(factory) else factory)
    except (NameError, TypeError):
        kinds = {}
    arguments = options(method)
    for name, value in arguments.items():
        if isinstance(value, dict) and "_target_" in value:
            arguments[name] = build(value, f"{key}.{name}")
        elif kinds.get(name) in (bool, int, float, int | None, float | None):
            arguments[name] = convert(value, kinds[name], f"{key}.{name}")
    try:
        return factory(**arguments)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"{key}: cannot make {method['_target_']} ({cause}).") from None
