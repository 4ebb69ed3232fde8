"""How a survey stands, read from its folder while it runs or afterwards."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..files.lock import is_locked
from .causes import NO_THROW, cause_of, for_a_survey
from .folder import STATES, SurveyFolder
from .missing_throws import is_listed


def survey_status(path: Path) -> dict[str, Any]:
    """What `chopnod status --json` prints."""
    folder = SurveyFolder(path)
    if (plan := folder.read_plan()) is None:
        raise InputError(
            f"{path}: {'no survey has run in this folder' if path.exists() else 'no such folder'}",
            code="no-survey",
        )
    active = is_locked(folder.lock())
    counts, running, failures, warned = dict.fromkeys(STATES, 0), [], {}, 0
    older, borrowed, without_throw = {}, {}, []
    for entry in plan.entries:
        record = folder.outcome(plan, entry)
        counts[record.state] += 1
        warned += bool(record.warnings)
        if record.older:
            older[entry.name] = record.version
        if record.throw_missing:
            without_throw.append(entry.name)
        elif record.borrowed:
            borrowed[entry.name] = record.throw_from
        if record.state == "failed":
            failures[entry.name] = for_a_survey(record.reason)
        elif record.state == "pending" and active and is_locked(folder.lock(entry.stem)):
            running.append(entry.name)
    wanting = [*without_throw, *(name for name, reason in failures.items() if cause_of(reason) == NO_THROW)]
    return {
        **counts,
        "warned": warned,
        "active": active,
        "running": running,
        "failures": failures,
        "older": older,
        "without_throw": without_throw,
        "borrowed": borrowed,
        "missing_throws": str(folder.missing_throws) if wanting and is_listed(folder, wanting) else None,
        "outdated_catalogue": str(folder.outdated_catalogue) if folder.outdated_catalogue.exists() else None,
        "stopped": plan.stopped if counts["pending"] and not active else "",
        "command": plan.command,
    }
