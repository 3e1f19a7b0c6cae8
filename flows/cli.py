"""The command line. It imports nothing heavy, so that help comes at once.

A command is the module `feederbench.flows.<name>`, with `main(arguments: list[str]) -> int`, and
its help is conf/help/<name>.txt.
"""

import atexit
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module, metadata
from importlib.resources import files

from feederbench.errors import FeederbenchError, InputError, suggest

COMMANDS = {
    "run": "Run a study: a grid of feeders, sensors and estimators, logged to MLflow",
    "estimate": "Estimate voltages from your own feeder, load history and readings",
    "place": "Choose where to put sensors, and see the error to expect",
    "report": "Rebuild a finished study's figures and page",
    "data": "List, download and verify the public data sets",
    "ui": "Open the MLflow UI on the store in use",
}
_HELP = {"-h", "--help"}

# The libraries make millions of lasting objects, and searching them for garbage takes seconds.
# Workers import this module first, so it holds for them too.
gc.set_threshold(100_000)
atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a user's name must not crash a Windows console
            stream.reconfigure(errors="backslashreplace")
    try:
        return _dispatch(*(sys.argv[1:] if arguments is None else arguments))
    except FeederbenchError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        print(f"Error: {where}{error.strerror or error}.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130


def _dispatch(command: str = "--help", *arguments: str) -> int:
    if command in _HELP:
        print("Benchmark studies of voltage estimation on distribution feeders with few sensors.")
        print("\nUsage: feederbench COMMAND [key=value ...]\n")
        print("\n".join(f"  {name:<10}{job}" for name, job in COMMANDS.items()))
        print("\nEach command has --help. To start: feederbench run experiment=demo")
    elif command == "--version":
        print("feederbench", metadata.version("feederbench"))
    elif command not in COMMANDS:
        raise InputError(f"There is no command '{command}'. {suggest(command, COMMANDS)}")
    elif _HELP.intersection(arguments):
        print((files("feederbench.conf") / "help" / f"{command}.txt").read_text("utf-8"), end="")
    else:
        return int(import_module(f"feederbench.flows.{command}").main(list(arguments)))
    return 0


if __name__ == "__main__":
    sys.exit(main())
