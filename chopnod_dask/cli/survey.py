"""`chopnod survey`, which reconstructs many fields, and `status`, which tells how a survey stands."""

from __future__ import annotations

import argparse
import json
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.errors import InputError, usage_error
from ..core.paths import check_exist
from ..core.problems import abridged
from ..core.signals import Terminated
from ..options.apertures import Apertures
from ..options.declaration import as_flags, flag, options_of
from ..options.outputs import SurveyOptions
from ..options.psf import PsfOptions
from ..options.reading import ReadOptions
from ..options.resources import Placement, Resources
from ..options.settings import Settings
from .flags import (
    WORK,
    Command,
    Operand,
    OutputFlag,
    Section,
    early_placement,
    from_flags,
    given_flags,
    own_switch,
)
from .terminal import ProgressBar, print_problem, say

if TYPE_CHECKING:
    from ..surveys.run import Survey, WriteCatalogue

_MOST_LISTED = 10
"""The most fields, or causes of failure, that are named in one list."""
_MESSAGES_OF_A_CAUSE = 3
"""How many fields' own messages are shown for each cause of failure."""


def run_survey(arguments: argparse.Namespace) -> int:
    """Have `surveys.run.Survey` work on the fields that are not done, and tell how they went."""
    placement = early_placement(arguments, for_photometry=arguments.catalogue)
    survey = _prepare(arguments)
    if arguments.dry_run:
        return _dry_run(survey)

    def listen(counts: Counter[str], failure: str | None) -> None:
        if failure:
            bar.tell(failure)
        bar.show("", counts["done"] + counts["failed"], counts.total(), _counts_in_words(counts))

    try:
        with closing(ProgressBar("field", quiet_seconds=0)) as bar:
            counts = survey.run(placement, listen)
    except (KeyboardInterrupt, Terminated):
        # It may have been stopped before it had a folder.
        with suppress(InputError):
            _conclude(arguments.output, "Stopped: ")
        raise
    _conclude(arguments.output)
    return 1 if counts["failed"] or survey.has_unmeasured_skies else 0


def _prepare(arguments: argparse.Namespace) -> Survey:
    """Read the folder or manifest and check the output folder, writing nothing."""
    from ..api.surveying import prepare_survey

    catalogue = _catalogue_writer(arguments)
    values = given_flags(arguments, SurveyOptions, ReadOptions, Settings, Resources)
    return prepare_survey(
        arguments.source,
        arguments.output,
        values,
        print_problem,
        command=_command(arguments),
        catalogue=catalogue,
    )


def _catalogue_writer(arguments: argparse.Namespace) -> WriteCatalogue | None:
    """Return the function that writes the survey's catalogue, or None if it is to have none."""
    values = given_flags(arguments, Apertures, PsfOptions)
    if not arguments.catalogue:
        if values:
            raise usage_error(f"{flag(next(iter(values)))} is for --catalogue; give that too")
        return None
    from ..api.measuring import PhotometryJob
    from ..surveys.folder import SurveyFolder
    from .photometry import measure_and_report

    path = SurveyFolder(arguments.output.absolute()).catalogue
    job = PhotometryJob([arguments.output], path, values | {"overwrite": True})
    # A star that is missing must not wait to be noticed until all fields are done.
    check_exist(job.image_options.star.psf)
    return partial(measure_and_report, job, from_flags(arguments, Placement), resumes=True)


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


def _dry_run(survey: Survey) -> int:
    from ..surveys.advice import worded_for_field
    from ..surveys.preflight import foreseen_fault

    undone = survey.undone()
    faults = 0
    for task in undone:
        field = task.field
        fault = foreseen_fault(field)
        frames = "1 frame" if len(field.inputs) == 1 else f"{len(field.inputs)} frames"
        say(f"{field.name}: {worded_for_field(fault, field.name) if fault else frames}")
        if fault:
            faults += 1
    failing = f"; {faults} would fail" if faults else ""
    say(f"{len(undone)} of {len(survey.tasks)} fields to do{failing}")
    return 1 if faults else 0


def _conclude(output: Path, opening: str = "") -> None:
    from ..surveys.folder import SurveyFolder
    from ..surveys.status import survey_status

    status = survey_status(output)
    say(*_advice(status), f"{opening}{_counts_in_words(status)}. Report: {SurveyFolder(output).report}")


def show_status(arguments: argparse.Namespace) -> int:
    from ..surveys.status import survey_status

    status = survey_status(arguments.folder)
    if arguments.json:
        print(json.dumps(status, indent=2))
        return 0
    if status["active"]:
        lines = [f"Running: {_counts_in_words(status)}"]
    elif status["pending"]:
        why = f" ({status['stopped']})" if status["stopped"] else ""
        lines = [f"Stopped{why}: {_counts_in_words(status)}. The same command resumes it."]
    else:
        lines = [f"Finished: {_counts_in_words(status)}"]
    if status["running"]:
        lines.append(f"At work on {_some(status['running'])}")
    say(*lines, *_advice(status, _MESSAGES_OF_A_CAUSE))
    return 0


def _counts_in_words(counts: Mapping[str, int]) -> str:
    warned = f"; {counts['warned']} with warnings" if counts.get("warned") else ""
    return "{done} done, {failed} failed, {pending} pending".format_map(counts) + warned


def _advice(status: Mapping[str, Any], messages: int = 0) -> list[str]:
    """Say what is left to do about the survey, with some `messages` of each cause of failure."""
    from ..surveys.advice import NO_THROW, cause_of, throw_advice

    throws = throw_advice(bool(status["missing_throws"]))
    lines = []
    groups = defaultdict(list)
    for name in status["failures"]:
        groups[cause_of(status["problems"][name][0]["code"])].append(name)
    for cause, names in sorted(groups.items(), key=lambda group: -len(group[1]))[:_MOST_LISTED]:
        lines.append(f"{cause.title}: {len(names)} failed ({_some(names)})")
        lines += [f"  {status['failures'][name]}" for name in names[:messages]]
        lines.append(f"  {throws if cause == NO_THROW else cause.advice}")
    if len(groups) > _MOST_LISTED:
        lines.append(
            f"and {len(groups) - _MOST_LISTED} more causes; chopnod status --json lists every failure"
        )
    throwless = status["without_throw"]
    borrowed = status["borrowed"]
    older = status["older"]
    outdated = status["outdated_catalogue"]
    if throwless:
        lines.append(
            f"{len(throwless)} done without negative beams, since no throw was found: {_some(throwless)}"
        )
        lines.append(f"  That is right if their negative beams are off the frame. {throws}")
    if borrowed:
        lines.append(f"{len(borrowed)} done with the throw of another band: {_some(borrowed)}")
    if outdated:
        lines.append(
            f"The catalogue is not of these skies, and is now {outdated}; --catalogue makes a new one."
        )
    if older:
        releases = ", ".join(sorted(set(older.values())))
        lines.append(f"{len(older)} done by an older release ({releases}): {_some(older)}")
        lines.append("  To make just those again, add --redo-older to the survey's command.")
    unfinished = status["pending"] or status["failed"] or status["without_throw"] or older
    if unfinished and status["command"] and not status["active"]:
        lines.append(f"To run the survey again: {status['command']}")
    return lines


def _some(names: Iterable[str]) -> str:
    return abridged(names, _MOST_LISTED)


_SURVEY_SWITCHES = {
    "dry_run": own_switch("list the fields that would be worked on, and write nothing"),
    "catalogue": own_switch("find and measure the sources of all fields, with --radius"),
}
SURVEY = Command(
    name="survey",
    purpose="reconstruct every field of a folder or a manifest",
    run=run_survey,
    check=_prepare,
    operands=(
        Operand("source", "FOLDER|MANIFEST", "folder of frames, or CSV file with a row for each frame"),
    ),
    output=OutputFlag("DIR", "folder for the skies and the report"),
    sections=(
        Section("the survey", options_of(SurveyOptions) | _SURVEY_SWITCHES),
        Section("apertures for --catalogue", options_of(Apertures)),
        Section("the PSF for --catalogue", options_of(PsfOptions)),
        *WORK,
    ),
    epilog="Run the same command again to resume. It redoes only what failed, is missing or has changed.",
)
STATUS = Command(
    name="status",
    purpose="show how far a survey has come",
    run=show_status,
    operands=(Operand("folder", "DIR", "output folder of the survey"),),
    sections=(Section("outputs", {"json": own_switch("print one object, for scripts")}),),
)
