"""Telling how a survey stands, from the files in its folder."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..io.lock import is_locked
from .advice import worded_for_field
from .folder import OwnFiles, SurveyFolder
from .records import STATES
from .user_tables import lists_missing_throws


def survey_status(path: Path) -> dict[str, Any]:
    """Return what `chopnod status --json` prints."""
    folder = SurveyFolder(path)
    plan = folder.read_plan()
    if plan is None:
        cause = "no survey has run in this folder" if path.exists() else "no such folder"
        raise InputError(cause, code="no-survey", file=path)
    active = is_locked(folder.lock())
    by_stem = folder.outcomes(plan)
    records = by_stem.values()
    pending = {stem: each.field for stem, each in by_stem.items() if each.state == "pending"}
    outdated = OwnFiles(folder).outdated_catalogue
    return {
        **{state: sum(each.state == state for each in records) for state in STATES},
        "warned": sum(1 for each in records if each.warnings),
        "active": active,
        "running": [name for stem, name in pending.items() if active and is_locked(folder.lock(stem))],
        "failures": {
            each.field: worded_for_field(each.failure, each.field) for each in records if each.failure
        },
        "problems": {each.field: [p.as_json() for p in each.reasons] for each in records if each.reasons},
        "verdicts": {each.field: each.verdict for each in records},
        "older": {each.field: each.version for each in records if each.older},
        "without_throw": [each.field for each in records if each.throw_missing],
        "borrowed": {
            each.field: each.throw_from for each in records if each.borrowed and not each.throw_missing
        },
        "missing_throws": str(folder.missing_throws) if lists_missing_throws(folder, records) else None,
        "outdated_catalogue": str(outdated) if outdated else None,
        "stopped": plan.stopped if pending and not active else "",
        "command": plan.command,
    }
