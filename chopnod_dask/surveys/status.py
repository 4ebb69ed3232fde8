"""The causes under which a survey lists its failures, and its wording of a field's problems."""

from __future__ import annotations

import csv
import dataclasses
import io
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..core.errors import InputError
from ..core.problems import Problem
from ..io.lock import is_locked
from ..io.text import inert
from ..options.declaration import switch
from .folder import FIELD_OPTIONS, LOG, MISSING_THROWS, OwnFiles, SurveyFolder
from .manifest import HALVES, OPTIONS
from .records import STATES
from .user_tables import is_listed


class Cause(NamedTuple):
    """The title and the advice that the failures of one kind share."""

    title: str
    advice: str = "Do as the message says, or leave the field out."


NO_THROW = Cause("The throw is not known", "")
"""The cause of a field without a throw. Its advice depends on the folder, and comes from `throw_advice`."""
_FOR_ONE_FIELD = f"For some fields alone, give it in the folder's {FIELD_OPTIONS}."
_CODES = {
    NO_THROW: "no-throw",
    Cause(
        "An unexpected error", f"This is a fault in chopnod. Please report it, with the traceback in {LOG}."
    ): "unexpected",
    Cause(
        "There is too little memory", "Give the workers more, or try a smaller --tile."
    ): "workers-die out-of-memory",
    Cause(
        "A file cannot be written", "Check the free space, your quota and the folder's permissions."
    ): "cannot-write no-space",
    Cause(
        "Another file is where the sky should go", "Move it, or add --overwrite to replace it."
    ): "output-exists",
    Cause(
        "It is not clear which image is meant", f"Name the extension with --hdu. {_FOR_ONE_FIELD}"
    ): "ambiguous-image",
    Cause(
        "It is not clear which plane is meant", f"Choose one with --plane. {_FOR_ONE_FIELD}"
    ): "ambiguous-plane no-such-plane",
    Cause(
        "A file is missing or damaged", "Check its name and permissions, or fetch it again."
    ): "unreadable-file not-fits damaged-file",
    Cause("A frame has no data", "Fetch it again, or leave it out."): "no-data",
    Cause(
        "It is not known whether a frame holds f or f/2",
        f"Add --halved if a positive beam has its source's flux, or else --no-halved. {_FOR_ONE_FIELD}",
    ): "scale-unknown",
    Cause(
        "The frames are of different bands",
        f"Give each band a field of its own, or add --mix-bands to merge them. {_FOR_ONE_FIELD}",
    ): "mixed-bands",
    Cause(
        "A frame has the wrong sign",
        f"Give its sign with --sign. {_FOR_ONE_FIELD} "
        "For one frame among several of a field, use a manifest.",
    ): "wrong-sign",
    Cause(
        "The pixels contradict the throw",
        f"Give the right dx and dy, or none as dx, in the folder's {FIELD_OPTIONS} or in the manifest.",
    ): "throw-contradicted negative-source",
    Cause("The throw cannot be used"): "bad-throw",
    Cause("A frame is given twice", "Leave one of the two out."): "duplicate-frame",
    Cause("The frames' exposure times differ or are missing"): "exposures-differ no-exposure-time",
    Cause("The frames are of different pointings"): "pointings-differ",
    Cause("The frames differ in unit"): "units-differ",
    Cause("The frames differ in size"): "shapes-differ",
    Cause("A file is not a chop-nod image"): "not-an-image not-chopped spectrum merged-product",
    Cause("A raw observation is incomplete or unusable"): "bad-raw-file incomplete-observation",
    Cause("A WCS is missing or invalid"): "no-wcs bad-wcs",
    Cause(
        "A frame lacks a keyword of --group-by", "Add it, or group the frames in a manifest."
    ): "no-group-keyword",
    Cause("A file changed during the run", "Run the survey again once it is final."): "input-changed",
    Cause("A field is past a limit of size"): "past-limit",
    Cause("The method does not suit the frames"): "wrong-method",
    Cause("A checkpoint cannot be used"): "bad-checkpoint",
    Cause("Other causes"): "unknown",
}
"""The problem codes of each cause, with blanks between them."""
_CAUSES = {code: cause for cause, codes in _CODES.items() for code in codes.split()}
_FLAG = re.compile(r"(?<![^\s(])--(no-)?([a-z][a-z\d-]*)(?: (?!--)([^\s,;]+))?")
"""A flag in a remedy. The groups are its negation, its name and the word after it."""


def cause_of(code: str) -> Cause:
    """Return the cause under which failures with this code are listed."""
    return _CAUSES.get(code) or Cause(code.replace("-", " ").capitalize())


def throw_advice(listed: bool) -> str:
    """Advise on fields without a throw. `listed` says whether the file of missing throws lists them all."""
    if listed:
        return (
            f"Fill in dx and dy, in pixels, in the folder's {MISSING_THROWS}, and run the survey again. "
            "Write none under dx only if a source has one beam that holds its flux once: such a frame is "
            "taken at its own scale, which is twice the present one if it is in counts."
        )
    return f"Run the survey again. It then lists them in {MISSING_THROWS}, where you can fill in throws."


def for_a_survey(problem: Problem) -> Problem:
    """Withdraw the advice to give --throw to a frame that has none, since `throw_advice` takes its place."""
    if problem.code == "no-throw":
        return dataclasses.replace(problem, remedy="it needs a throw of its own")
    return problem


def in_words(problem: Problem, field: str) -> str:
    """Word a field's problem. A flag would hold for every field, so the text says how to give it to one."""
    problem = for_a_survey(problem)
    lines = lines_for(problem, field)
    if not lines:
        return str(problem)
    header, row = lines
    how = f"for this field alone, give {FIELD_OPTIONS} the columns `{header}` and the row `{row}`"
    if problem.code == "wrong-sign":
        how += "; for one frame among several, use a manifest"
    return f"{problem} ({how})"


def without_folder(problem: Problem) -> Problem:
    """Shorten the problem's file to its name, which is enough beside that of its field."""
    return problem.about(problem.file.rpartition("/")[2])


def lines_for(problem: Problem, field: str) -> list[str]:
    """Return the header and the row of field-options.csv for the first remedy that gives options."""
    # Where a problem keeps no remedy apart, any that it has follows its cause.
    advice = problem.remedy or problem.cause.partition("; ")[2]
    for remedy in re.split(r"[,;] or ", advice):
        cells: dict[str, str] = {}
        for negated, flag, word in _FLAG.findall(remedy):
            name = flag.replace("-", "_")
            if name in OPTIONS and name not in cells:
                both_ways = f"--{flag}" in advice and f"--no-{flag}" in advice
                cells |= {name: "YES_OR_NO"} if both_ways else _cells(name, word, negated=bool(negated))
        if cells:
            text = io.StringIO()
            csv.writer(text).writerows([["field", *cells], [inert(field), *cells.values()]])
            return text.getvalue().splitlines()
    return []


def _cells(name: str, word: str, *, negated: bool) -> dict[str, str]:
    """Return the cells that stand for a flag. Capitals mark a value that the user must choose."""
    rules = OPTIONS[name]
    if rules.parse is switch:
        return {name: "no" if negated else "yes"}
    if name in HALVES and word != "none":
        return dict(zip(HALVES[name], ("DX", "DY"), strict=True))
    with suppress(ValueError):
        # Any word would pass for a text or a path.
        if (rules.choices or rules.parse not in (str, Path)) and not rules.fault(rules.parse(word)):
            return {name: word}
    return {name: "VALUE"}


def survey_status(path: Path) -> dict[str, Any]:
    """Return what `chopnod status --json` prints."""
    folder = SurveyFolder(path)
    plan = folder.read_plan()
    if plan is None:
        cause = "no survey has run in this folder" if path.exists() else "no such folder"
        raise InputError(cause, code="no-survey", file=path)
    active = is_locked(folder.lock())
    counts = dict.fromkeys((*STATES, "warned"), 0)
    running = []
    without_throw = []
    lacking = []
    failures = {}
    older = {}
    borrowed = {}
    problems = {}
    verdicts = {}
    for entry in plan.entries:
        name = entry.name
        record = folder.outcome(plan, entry)
        counts[record.state] += 1
        if record.warnings:
            counts["warned"] += 1
        verdicts[name] = record.verdict
        if record.failure:
            failures[name] = in_words(record.failure, name)
        if record.failure or record.warnings:
            problems[name] = [each.as_json() for each in record.warnings or record.problems]
        if record.older:
            older[name] = record.version
        if record.throw_missing:
            without_throw.append(name)
        elif record.borrowed:
            borrowed[name] = record.throw_from
        if record.lacks_throw:
            lacking.append(name)
        if record.state == "pending" and active and is_locked(folder.lock(entry.stem)):
            running.append(name)
    outdated = OwnFiles(folder).outdated_catalogue
    return {
        **counts,
        "active": active,
        "running": running,
        "failures": failures,
        "problems": problems,
        "verdicts": verdicts,
        "older": older,
        "without_throw": without_throw,
        "borrowed": borrowed,
        "missing_throws": str(folder.missing_throws) if lacking and is_listed(folder, lacking) else None,
        "outdated_catalogue": str(outdated) if outdated else None,
        "stopped": plan.stopped if counts["pending"] and not active else "",
        "command": plan.command,
    }
