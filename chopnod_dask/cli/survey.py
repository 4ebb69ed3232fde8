"""`chopnod survey`."""

from __future__ import annotations

import argparse
import shlex
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ..core.errors import InputError, usage_error
from ..core.log import printable
from ..core.problems import Gravity, Problem
from ..core.signals import Terminated
from ..options.apertures import Apertures
from ..options.declaration import as_flags, flag, options_of
from ..options.placement import Placement
from ..options.reading import ReadOptions
from ..options.resources import Resources
from ..options.settings import Settings
from .flags import add_flags, add_work_flags, from_flags
from .photometry import write_catalogue
from .status import advice, counts_in_words

if TYPE_CHECKING:
    from ..surveys.progress import Listener
    from ..surveys.run import Survey

_SECONDS_BETWEEN_LOG_LINES = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FOLDER|MANIFEST -o DIR [options]"
    parser.epilog = "Run the same command again to resume: it redoes only what failed, is missing or changed."
    parser.add_argument(
        "source",
        type=Path,
        metavar="FOLDER|MANIFEST",
        help="a folder of frames, or a CSV with a row for each",
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="where the skies and the report go"
    )
    parser.add_argument(
        "--group-by",
        action="append",
        metavar="KEYWORD[,...]",
        help="make one field of the frames in a folder that agree in these header keywords and in band",
    )
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="replace files that this survey did not make, and other frames' skies",
    )
    parser.add_argument(
        "--redo-older", action="store_true", help="also redo the fields that an older release made"
    )
    parser.add_argument("--dry-run", action="store_true", help="list the fields that would be worked on")
    parser.add_argument(
        "--catalogue", action="store_true", help="find and measure the sources of all fields, with --radius"
    )
    add_flags(parser, "apertures for --catalogue", Apertures)
    add_work_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    from ..cluster.forking import start_fork_server

    placement = from_flags(arguments, Placement)
    if placement.workers and not arguments.dry_run:
        start_fork_server()
    survey = prepare(arguments)
    if arguments.dry_run:
        return _dry_run(survey)
    try:
        with _listening() as listener:
            counts = survey.run(placement, listener)
    except (KeyboardInterrupt, Terminated):
        # It may have been stopped before it had a folder.
        with suppress(InputError):
            _conclude(arguments.output, "Stopped: ")
        raise
    _conclude(arguments.output)
    return 1 if counts["failed"] else 0


def _conclude(output: Path, opening: str = "") -> None:
    from ..surveys.output.folder import SurveyFolder
    from ..surveys.reporting.status import survey_status

    status = survey_status(output)
    lines = [*advice(status), f"{opening}{counts_in_words(status)}. Report: {SurveyFolder(output).report}"]
    print(*map(printable, lines), sep="\n")


def _apertures(arguments: argparse.Namespace) -> Apertures | None:
    given = [name for name in options_of(Apertures) if getattr(arguments, name) is not None]
    if given and not arguments.catalogue:
        raise usage_error(f"{flag(given[0])} is for --catalogue; give that too")
    return from_flags(arguments, Apertures) if arguments.catalogue else None


def _dry_run(survey: Survey) -> int:
    from ..surveys.preflight import foreseen_fault
    from ..surveys.reporting.causes import in_words

    undone, faults = survey.undone(), 0
    for task in undone:
        field, fault = task.field, foreseen_fault(task.field)
        frames = "1 frame" if len(field.inputs) == 1 else f"{len(field.inputs)} frames"
        print(printable(f"{field.name}: {in_words(fault, field.name) if fault else frames}"))
        faults += bool(fault)
    failing = f"; {faults} would fail" if faults else ""
    print(f"{len(undone)} of {len(survey.tasks)} fields to do{failing}")
    return 1 if faults else 0


def prepare(arguments: argparse.Namespace) -> Survey:
    """Read the folder or manifest and check the output folder, writing nothing."""
    from ..surveys.inputs.field import Options
    from ..surveys.inputs.scan import find_fields
    from ..surveys.output.folder import SurveyFolder
    from ..surveys.preflight import overridden_throws
    from ..surveys.run import Survey

    source, output, apertures = arguments.source, arguments.output, _apertures(arguments)
    catalogue = None
    if apertures:
        path = SurveyFolder(output.absolute()).catalogue
        catalogue = partial(write_catalogue, [output], path, apertures, None, overwrite=True)
    options = Options(
        from_flags(arguments, ReadOptions), from_flags(arguments, Settings), from_flags(arguments, Resources)
    )
    fields = find_fields(source, options, arguments.group_by or (), _note)
    switches = {"overwrite": arguments.overwrite, "redo_older": arguments.redo_older}
    survey = Survey(source, fields, output, command=_command(arguments), catalogue=catalogue, **switches)
    warning = overridden_throws(survey.tasks, options.reading)
    if warning:
        _note(warning)
    return survey


def _command(arguments: argparse.Namespace) -> str:
    """Return a command that resumes this run from any folder. It lacks --overwrite, to be meant each time."""
    groups: list[type] = [ReadOptions, Settings, Resources, Placement]
    source = f"./{arguments.source}" if str(arguments.source).startswith("-") else str(arguments.source)
    words = ["chopnod", "survey", source, f"--output={arguments.output}"]
    words += [f"--group-by={keywords}" for keywords in arguments.group_by or ()]
    if arguments.redo_older:
        words.append("--redo-older")
    if arguments.catalogue:
        words.append("--catalogue")
        groups.append(Apertures)
    words += [word for group in groups for word in as_flags(from_flags(arguments, group))]
    return f"cd {shlex.quote(str(Path.cwd()))} && {shlex.join(words)}"


def _note(problem: Problem) -> None:
    opening = "" if problem.gravity is Gravity.NOTE else "warning: "
    print(printable(f"{opening}{problem}"), file=sys.stderr)


@contextmanager
def _listening() -> Iterator[Listener]:
    """Failures as they happen; and a bar on a terminal, or a line now and then in a log."""
    from tqdm import tqdm

    bar, due = None, 0.0

    def listen(counts: Counter[str], failure: str | None) -> None:
        nonlocal bar, due
        ended = counts["done"] + counts["failed"]
        if bar is None:
            bar = stack.enter_context(
                tqdm(total=counts.total(), initial=ended, unit="field", disable=None, leave=False)
            )
        bar.update(ended - bar.n)
        if failure:
            bar.write(printable(failure), file=sys.stderr)
        if bar.disable and time.monotonic() > due:
            print(counts_in_words(counts), file=sys.stderr, flush=True)
            due = time.monotonic() + _SECONDS_BETWEEN_LOG_LINES

    with ExitStack() as stack:
        yield listen
