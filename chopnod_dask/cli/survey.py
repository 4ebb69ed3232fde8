"""`chopnod survey`, which reconstructs many fields and tells how they went."""

from __future__ import annotations

import argparse
import shlex
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ..core.errors import InputError, usage_error
from ..core.log import printable
from ..core.paths import input_path
from ..core.signals import Terminated
from ..options.apertures import Apertures
from ..options.declaration import as_flags, flag, plain_switch
from ..options.outputs import Outputs, SurveyOptions
from ..options.photometry import ImageOptions, Rows, Targets
from ..options.psf import PsfOptions
from ..options.reading import ReadOptions
from ..options.resources import Placement, Resources
from ..options.settings import Settings
from .flags import WORK, Command, Operand, OutputFlag, Section, from_flags, given_flags
from .messages import print_problem
from .photometry import PhotometryCommand
from .status import advice, counts_in_words

if TYPE_CHECKING:
    from ..surveys.run import Listener, Survey

_SECONDS_BETWEEN_LOG_LINES = 60


@dataclass(frozen=True)
class _SurveyFlags:
    dry_run: bool = plain_switch("list the fields that would be worked on, and write nothing")
    catalogue: bool = plain_switch("find and measure the sources of all fields, with --radius")


def run(arguments: argparse.Namespace) -> int:
    from ..cluster.forking import start_fork_server

    placement = from_flags(arguments, Placement)
    if placement.workers and not arguments.dry_run:
        start_fork_server(for_photometry=arguments.catalogue)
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
    from ..surveys.folder import SurveyFolder
    from ..surveys.status import survey_status

    status = survey_status(output)
    lines = [*advice(status), f"{opening}{counts_in_words(status)}. Report: {SurveyFolder(output).report}"]
    print(*map(printable, lines), sep="\n")


def _apertures(arguments: argparse.Namespace) -> Apertures | None:
    """Return the apertures of the survey's catalogue, or None if it is to have none."""
    given = [*given_flags(arguments, Apertures), *given_flags(arguments, PsfOptions)]
    if given and not arguments.catalogue:
        raise usage_error(f"{flag(given[0])} is for --catalogue; give that too")
    return from_flags(arguments, Apertures) if arguments.catalogue else None


def _dry_run(survey: Survey) -> int:
    from ..surveys.preflight import foreseen_fault
    from ..surveys.status import in_words

    undone = survey.undone()
    faults = 0
    for task in undone:
        field = task.field
        fault = foreseen_fault(field)
        frames = "1 frame" if len(field.inputs) == 1 else f"{len(field.inputs)} frames"
        print(printable(f"{field.name}: {in_words(fault, field.name) if fault else frames}"))
        if fault:
            faults += 1
    failing = f"; {faults} would fail" if faults else ""
    print(f"{len(undone)} of {len(survey.tasks)} fields to do{failing}")
    return 1 if faults else 0


def prepare(arguments: argparse.Namespace) -> Survey:
    """Read the folder or manifest and check the output folder, writing nothing."""
    from ..surveys.field import Options
    from ..surveys.folder import SurveyFolder
    from ..workflows.survey import prepare_survey

    output = arguments.output
    apertures = _apertures(arguments)
    catalogue = None
    if apertures:
        path = SurveyFolder(output.absolute()).catalogue
        photometry = PhotometryCommand(
            [output],
            path,
            apertures,
            Targets(),
            ImageOptions(star=from_flags(arguments, PsfOptions)),
            Rows(),
            Outputs(overwrite=True),
            from_flags(arguments, Placement),
        )
        # A star that is missing must not wait to be noticed until all fields are done.
        for star in map(input_path, photometry.image_options.star.psf):
            if not star.exists():
                raise InputError("no such file", code="unreadable-file", file=star)
        catalogue = partial(photometry.write_catalogue, resumes=True)
    common = Options(
        from_flags(arguments, ReadOptions), from_flags(arguments, Settings), from_flags(arguments, Resources)
    )
    return prepare_survey(
        arguments.source,
        output,
        from_flags(arguments, SurveyOptions),
        common,
        print_problem,
        command=_command(arguments),
        catalogue=catalogue,
    )


def _command(arguments: argparse.Namespace) -> str:
    """Return a command that resumes this run from any folder. It lacks --overwrite, to be meant each time."""
    groups: list[type] = [ReadOptions, Settings, Resources, Placement]
    source = f"./{arguments.source}" if str(arguments.source).startswith("-") else str(arguments.source)
    words = ["chopnod", "survey", source, f"--output={arguments.output}"]
    words += as_flags(replace(from_flags(arguments, SurveyOptions), overwrite=False))
    if arguments.catalogue:
        words.append("--catalogue")
        groups += [Apertures, PsfOptions]
    words += [word for group in groups for word in as_flags(from_flags(arguments, group))]
    return f"cd {shlex.quote(str(Path.cwd()))} && {shlex.join(words)}"


@contextmanager
def _listening() -> Iterator[Listener]:
    """Yield a listener that prints failures, and a bar on a terminal or a line now and then in a log."""
    from tqdm import tqdm

    bar = None
    due = 0.0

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


COMMAND = Command(
    name="survey",
    purpose="reconstruct every field of a folder or a manifest",
    run=run,
    operands=(
        Operand("source", "FOLDER|MANIFEST", "folder of frames, or CSV file with a row for each frame"),
    ),
    output=OutputFlag("DIR", "folder for the skies and the report"),
    sections=(
        Section("the survey", (SurveyOptions, _SurveyFlags)),
        Section("apertures for --catalogue", (Apertures,)),
        Section("the PSF for --catalogue", (PsfOptions,)),
        *WORK,
    ),
    epilog="Run the same command again to resume. It redoes only what failed, is missing or has changed.",
)
