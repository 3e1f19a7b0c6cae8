"""The one door to OpenDSS: private engines, loaded with a script and solved to a known state."""

import queue
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import opendssdirect

from feederbench.errors import FeederError
from feederbench.network.script import Script

Engine: TypeAlias = Any  # an OpenDSSDirect.py context
EngineError: type[Exception] = opendssdirect.DSSException

_CONTROLS_UNSETTLED = 485
# What a `clear` would let one model pass on to the next.
_RESET = (
    "clear",
    "new circuit.blank",
    "set defaultbasefrequency=60 earthmodel=deri seasonrating=no",
    "clear",
)
_SNAPSHOT = "set maxiterations=200 maxcontroliter=200 loadmodel=powerflow algorithm=normal"

# Threads must not share an engine, and a discarded one is never freed, so idle ones are reused.
_idle: queue.SimpleQueue[Engine] = queue.SimpleQueue()


@contextmanager
def _borrow() -> Iterator[Engine]:
    try:
        dss = _idle.get_nowait()
    except queue.Empty:
        dss = opendssdirect.dss.NewContext()
        dss.Basic.AllowChangeDir(False)
        dss.Basic.AllowEditor(False)
        dss.Basic.AllowForms(False)
        dss.Basic.AllowDOScmd(False)
    try:
        yield dss
    finally:
        dss.Basic.ClearAll()
        _idle.put(dss)


@cache
def vocabulary() -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return OpenDSS's commands and options, in lower case and in its own order."""
    with _borrow() as dss:
        names = dss.Executive
        return (
            tuple(names.Command(i + 1).lower() for i in range(names.NumCommands())),
            tuple(names.Option(i + 1).lower() for i in range(names.NumOptions())),
        )


@contextmanager
def engine(script: Script) -> Iterator[Engine]:
    """Yield an engine that holds the model as written, with its controls settled."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch, _borrow() as dss:
        for name, content in script.files.items():
            Path(scratch, name).write_bytes(content)
        dss.Basic.DataPath(scratch)
        for command in _RESET:
            dss.Text.Command(command)
        _run(dss, script)
        if not dss.Basic.NumCircuits():
            raise FeederError("The model has no 'New Circuit'. Is this its master file?")
        dss.Text.Command(_SNAPSHOT)
        # The topology is taken as given: an overload must not open a fuse.
        disable(dss, "fuse", "relay", "recloser")
        try:
            settle(dss)
        except EngineError as error:
            raise FeederError(f"OpenDSS cannot solve the model: {_message(error)}") from None
        disable(dss, "swtcontrol")
        yield dss


def settle(dss: Engine) -> bool:
    """Solve with the controls acting, and say whether the power flow converged."""
    try:
        dss.Solution.SolveSnap()
    except EngineError as error:
        if error.args[0] != _CONTROLS_UNSETTLED:
            raise
        # Hunting controls stop somewhere, and the power flow there is still a true state.
        dss.Text.Command("set maxiterations=200")  # any command lifts the abort
        dss.Solution.SolveNoControl()
    return bool(dss.Solution.Converged())


def disable(dss: Engine, *classes: str) -> None:
    """Disable every element of some classes."""
    for name in classes:
        dss.Text.Command(f"disable {name}.*")


def _run(dss: Engine, script: Script) -> None:
    run = dss.Text.Command
    for index, command in enumerate(script.commands):
        if command.startswith("solve "):
            # The model's own solves may fail on its own iteration limits; ours comes after.
            with suppress(EngineError):
                run(command)
            continue
        try:
            run(command)
        except EngineError as error:
            origin = script.origins[index] if script.origins else command
            raise FeederError(f"{origin}: OpenDSS says: {_message(error)}") from None


def _message(error: Exception) -> str:
    return " ".join(str(error.args[-1]).split())
