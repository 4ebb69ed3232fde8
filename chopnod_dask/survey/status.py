"""How a survey stands, read from its folder while it runs or afterwards."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..files.lock import is_locked
from .folder import STATES, SurveyFolder


def survey_status(path: Path) -> dict[str, Any]:
    """What `chopnod status --json` prints."""
    folder = SurveyFolder(path)
    if (plan := folder.read_plan()) is None:
        raise InputError(
            f"{path}: {'no survey has run in this folder' if path.exists() else 'no such folder'}"
        )
    active = is_locked(folder.lock())
    counts, running, failures, warned = dict.fromkeys(STATES, 0), [], {}, 0
    older = {}
    for entry in plan.entries:
        record = folder.outcome(plan, entry)
        counts[record.state] += 1
        warned += bool(record.warnings)
        if record.older:
            older[entry.name] = record.version
        if record.state == "failed":
            failures[entry.name] = record.reason
        elif record.state == "pending" and active and is_locked(folder.lock(entry.stem)):
            running.append(entry.name)
    return {
        **counts,
        "warned": warned,
        "active": active,
        "running": running,
        "failures": failures,
        "older": older,
    }
