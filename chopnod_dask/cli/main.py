"""The `chopnod` command, which starts at `script`.

Each subcommand is the module of its name in this folder. That module ends in a `COMMAND`, which declares its
flags and the function `run` that does its work. They import the numerical stack only when they run, so help
is instant.
"""

from __future__ import annotations

import argparse
import gc
import io
import os
import re
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from ..cluster.forking import ALLOCATOR
from ..core.errors import ChopNodError, InputError
from ..core.signals import Terminated, signals_raised
from ..options.declaration import flag, switch
from ..version import __version__
from . import (
    deconvolve,
    demo,
    inspect,
    match,
    photometry,
    plan,
    reconstruct,
    simulate,
    status,
    submit,
    survey,
)
from .flags import Parser, add_command
from .messages import compilation_notice, console_log

COMMANDS = [
    module.COMMAND
    for module in (
        demo,
        plan,
        inspect,
        reconstruct,
        photometry,
        deconvolve,
        match,
        simulate,
        survey,
        status,
        submit,
    )
]


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of all commands."""
    parser = Parser(prog="chopnod", description="Recover the true sky from chopped and nodded images.")
    parser.add_argument("--version", action="version", version=f"chopnod_dask {__version__}")
    parsers = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    for command in COMMANDS:
        own = parsers.add_parser(command.name, help=command.purpose)
        add_command(own, command)
        own.set_defaults(run=command.run)
    return parser


def _with_negative_values_attached(words: Sequence[str]) -> list[str]:
    """Rewrite `--throw -9,4` as `--throw=-9,4`, since argparse would take the value for a flag."""
    options = [pair for command in COMMANDS for pair in command.options.items()]
    take_values = {"-o", "--output", *(flag(name) for name, option in options if option.parse is not switch)}
    attached: list[str] = []
    for word in words:
        if attached and attached[-1] in take_values and re.match(r"-\.?\d", word):
            attached[-1] += f"={word}"
        else:
            attached.append(word)
    return attached


def script() -> NoReturn:
    """Set this process up for the work, run `main` and exit."""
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
        exit_status = main()
    # The work is over, and an impatient Ctrl-C would only print tracebacks from Python's exit.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.freeze()
    sys.exit(exit_status)


def _keep_freed_memory() -> None:
    """Tell glibc to keep memory that is freed, since each fresh image would otherwise cost page faults."""
    import ctypes

    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt:
        parameters = {"MALLOC_TRIM_THRESHOLD_": -1, "MALLOC_MMAP_THRESHOLD_": -3, "MALLOC_ARENA_MAX": -8}
        for name, value in ALLOCATOR.items():
            mallopt(parameters[name], int(value))


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status.

    That is 0 when done, 1 if some work failed, and 2 for bad input or usage. After a signal it is 128 plus
    the signal's number, as in a shell.
    """
    try:
        with signals_raised():
            words = sys.argv[1:] if argv is None else argv
            arguments = build_parser().parse_args(_with_negative_values_attached(words))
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
