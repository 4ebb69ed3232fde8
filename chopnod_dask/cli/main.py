"""The `chopnod` command. Its modules import the numerical stack only when they run, so help is instant."""

from __future__ import annotations

import argparse
import gc
import io
import os
import re
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from ..cluster.forking import ALLOCATOR
from ..core.errors import ChopNodError, InputError
from ..core.signals import Terminated, signals_raised
from ..version import __version__
from .messages import compilation_notice, console_log

_COMMANDS = {
    "demo": "simulate a nebula, and compare the methods on it",
    "plan": "choose the throws for a target, on a map of its field",
    "inspect": "show the throw and what else is found in frames",
    "reconstruct": "recover the sky from the frames of one field",
    "photometry": "measure sources on a sky, or on all the skies of a survey",
    "simulate": "chop and nod an image of the sky",
    "survey": "reconstruct every field of a folder or a manifest",
    "status": "show how far a survey has come",
    "submit": "send a survey or a reconstruction to the batch system",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **details: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(**{**details, "allow_abbrev": False})
        # Else argparse takes the value in `--throw -9,4` for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="chopnod", description="Recover the true sky from chopped and nodded images.")
    parser.add_argument("--version", action="version", version=f"chopnod_dask {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    for name, purpose in _COMMANDS.items():
        module = import_module(f"{__package__}.{name}")
        command = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        module.add_arguments(command)
        command.add_argument("-v", "--verbose", action="store_true", help="log each step on standard error")
        command.set_defaults(run=module.run)
    return parser


def script() -> NoReturn:
    """`main`, in a process that is ours to set up."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A batch job's locale may lack χ², and file names need not be text at all.
        sys.stdout.reconfigure(errors="backslashreplace")
    # Dask makes the parallelism; a pool of BLAS threads under each task would only fight it.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make a million objects that live to the end. Searching them for cycles, then and at exit,
    # would take longer than a small field does.
    gc.set_threshold(50_000)
    _keep_freed_memory()
    with compilation_notice():
        status = main()
    # The work is over, and an impatient Ctrl-C would only print tracebacks from Python's exit.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.freeze()
    sys.exit(status)


def _keep_freed_memory() -> None:
    """As `cluster.forking` does for workers, since each fresh image would cost page faults."""
    import ctypes

    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        parameters = {"MALLOC_TRIM_THRESHOLD_": -1, "MALLOC_MMAP_THRESHOLD_": -3, "MALLOC_ARENA_MAX": -8}
        for name, value in ALLOCATOR.items():
            mallopt(parameters[name], int(value))


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 when done, 1 if some work failed, and 2 for bad input or usage."""
    try:
        with signals_raised():
            arguments = build_parser().parse_args(argv)
            with console_log(verbose=arguments.verbose):
                return int(arguments.run(arguments))
    except Terminated as leaving:
        print("chopnod: ended by SIGTERM; the same command goes on from what was saved", file=sys.stderr)
        return int(leaving.code or 0)
    except SystemExit as leaving:
        return int(leaving.code or 0)
    except ChopNodError as error:
        print(f"chopnod: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        print("chopnod: error: out of memory; try --memory-limit or a smaller --tile", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("chopnod: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
