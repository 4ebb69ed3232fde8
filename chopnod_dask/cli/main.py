"""The `chopnod` command, which starts at `script`.

Each subcommand is declared by a `Command`, which has its flags and the function that does its work. Those
functions import the numerical stack only when they run, so help is instant. `COMMANDS` says where each is:
`chopnod reconstruct` goes on in `reconstruct.py`, and `chopnod photometry` in `photometry.py`.
"""

from __future__ import annotations

import argparse
import atexit
import gc
import io
import os
import re
import signal
import sys
from collections.abc import Iterable, Sequence
from importlib import import_module
from typing import NoReturn

from ..core.errors import ChopNodError, InputError
from ..core.signals import Terminated, signals_raised
from ..options.declaration import flag, switch
from ..version import __version__
from .flags import Command, Parser, add_command
from .terminal import compilation_notice, console_log

COMMANDS = {
    "demo": "simulate",
    "plan": "plan",
    "inspect": "reconstruct",
    "reconstruct": "reconstruct",
    "photometry": "photometry",
    "deconvolve": "resolution",
    "match": "resolution",
    "simulate": "simulate",
    "survey": "survey",
    "status": "survey",
    "submit": "submit",
}
"""The module of each command. It holds the `Command` under the command's name in capitals, as RECONSTRUCT."""


def load_commands(names: Iterable[str] = COMMANDS) -> list[Command]:
    return [getattr(import_module(f".{COMMANDS[name]}", __package__), name.upper()) for name in names]


def build_parser(names: Iterable[str] = COMMANDS) -> argparse.ArgumentParser:
    """Return the parser of these commands."""
    parser = Parser(prog="chopnod", description="Recover the true sky from chopped and nodded images.")
    parser.add_argument("--version", action="version", version=f"chopnod_dask {__version__}")
    parsers = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    for command in load_commands(names):
        own = parsers.add_parser(command.name, help=command.purpose)
        add_command(own, command)
        own.set_defaults(run=command.run)
    return parser


def _parse(words: Sequence[str]) -> argparse.Namespace:
    # Loading all commands would take a tenth of a short one's time. Only `submit` needs the others' flags.
    names = words[:1] if words and words[0] in COMMANDS and words[0] != "submit" else list(COMMANDS)
    return build_parser(names).parse_args(_with_negative_values_attached(words, load_commands(names)))


def _with_negative_values_attached(words: Sequence[str], commands: Iterable[Command]) -> list[str]:
    """Rewrite `--throw -9,4` as `--throw=-9,4`, since argparse would take the value for a flag."""
    options = [pair for command in commands for pair in command.options.items()]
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
    exit_status = 1

    # This is registered before any library's cleaning, and so runs after it.
    @atexit.register
    def leave() -> None:
        """End the process before Python frees every module, which takes a twentieth of a small run."""
        print(end="", flush=True)
        os._exit(exit_status)

    if isinstance(sys.stdout, io.TextIOWrapper):
        # A batch job's locale may lack χ², and file names need not be text at all.
        sys.stdout.reconfigure(errors="backslashreplace")
    # Dask makes the parallelism; a pool of BLAS threads under each task would only fight it.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make a quarter of a million objects that live to the end, and searching them for cycles takes
    # longer than a small field does. So the first search waits for them, and later ones are rare.
    gc.set_threshold(300_000)
    gc.callbacks.append(lambda phase, info: gc.set_threshold(50_000))
    _keep_freed_memory()
    with compilation_notice():
        exit_status = main()
    # The work is over, and an impatient Ctrl-C would only print tracebacks from Python's exit.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.exit(exit_status)


def _keep_freed_memory() -> None:
    """Tell glibc to keep memory that is freed, since each fresh image would otherwise cost page faults."""
    import ctypes

    from ..cluster.forking import ALLOCATOR

    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt:
        # These are the numbers that malloc.h gives to M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX.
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
            arguments = _parse(sys.argv[1:] if argv is None else argv)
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
