"""The status of a survey, which is read from its folder while it runs or afterwards."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...io.lock import is_locked
from ..output.folder import SurveyFolder
from ..output.missing_throws import is_listed
from ..output.own_files import OwnFiles
from ..output.records import STATES
from .causes import in_words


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
