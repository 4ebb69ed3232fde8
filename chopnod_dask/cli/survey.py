"""`chopnod survey`."""

from __future__ import annotations

import argparse
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ..core.errors import InputError
from ..core.log import printable
from ..options.placement import Placement
from ..options.reading import ReadOptions
from ..options.resources import Resources
from ..options.settings import Settings
from .flags import add_work_flags, from_flags
from .status import tally

if TYPE_CHECKING:
    from ..survey.run import Listener, Survey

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
        help="make one field of the frames in a folder that agree in these header keywords",
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace files that this survey did not make"
    )
    parser.add_argument("--dry-run", action="store_true", help="list the fields that would be worked on")
    add_work_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    from ..cluster.forking import start_fork_server

    placement = from_flags(arguments, Placement)
    if placement.workers and not arguments.dry_run:
        start_fork_server()
    survey = prepare(arguments)
    if arguments.dry_run:
        undone = survey.undone()
        for field in (assignment.field for assignment in undone):
            frames = f"{len(field.inputs)} frame{'s' * (len(field.inputs) > 1)}"
            print(printable(f"{field.name}: {field.fault or frames}"))
        print(f"{len(undone)} of {len(survey.assignments)} fields to do")
        return 0
    with _listening() as listener:
        counts = survey.run(placement, listener)
    print(printable(f"{tally(counts)}. Report: {arguments.output / survey.folder.report.name}"))
    return 1 if counts["failed"] else 0


def prepare(arguments: argparse.Namespace) -> Survey:
    """Read the folder or manifest and check the output folder, writing nothing."""
    from ..files.names import FRAME_SUFFIXES
    from ..survey.field import Options
    from ..survey.manifest import read_manifest
    from ..survey.run import Survey
    from ..survey.scan import scan_folder

    source = arguments.source
    groups = (
        from_flags(arguments, ReadOptions),
        from_flags(arguments, Settings),
        from_flags(arguments, Resources),
    )
    options = Options(*groups).absolute()
    keywords = [word.strip() for given in arguments.group_by or () for word in given.split(",")]
    if not source.exists():
        raise InputError(f"{source}: no such folder or manifest")
    if source.name.lower().endswith(FRAME_SUFFIXES):
        raise InputError(
            f"{source}: a survey takes a folder or a manifest; for frames use chopnod reconstruct"
        )
    if source.is_dir():
        fields = scan_folder(source, options, keywords)
    elif keywords:
        raise InputError(f"{source}: --group-by is for a folder; a manifest groups by its field column")
    else:
        fields = read_manifest(source, options, lambda note: print(printable(note), file=sys.stderr))
    return Survey(source, fields, arguments.output, overwrite=arguments.overwrite)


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
            print(tally(counts), file=sys.stderr, flush=True)
            due = time.monotonic() + _SECONDS_BETWEEN_LOG_LINES

    with ExitStack() as stack:
        yield listen
