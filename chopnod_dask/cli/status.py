"""`chopnod status`."""

from __future__ import annotations

import argparse
import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..core.log import printable

_MOST_LISTED, _MESSAGES_OF_A_CAUSE = 10, 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the survey's output folder")
    parser.add_argument("--json", action="store_true", help="print one object, for scripts")


def run(arguments: argparse.Namespace) -> int:
    from ..survey.status import survey_status

    status = survey_status(arguments.folder)
    if arguments.json:
        print(json.dumps(status, indent=2))
        return 0
    if status["active"]:
        lines = [f"Running: {tally(status)}"]
    elif status["pending"]:
        lines = [f"Stopped: {tally(status)}. The same command resumes it."]
    else:
        lines = [f"Finished: {tally(status)}"]
    if status["warned"]:
        lines.append(f"{status['warned']} of those done have warnings")
    if running := status["running"]:
        lines.append(f"At work on {_some(running)}")
    print(*map(printable, [*lines, *advice(status, _MESSAGES_OF_A_CAUSE)]), sep="\n")
    return 0


def tally(counts: Mapping[str, int]) -> str:
    return "{done} done, {failed} failed, {pending} pending".format_map(counts)


def advice(status: Mapping[str, Any], messages: int = 0) -> list[str]:
    """What is left to do about failures and older releases' fields, with some `messages` of each cause."""
    from ..survey.causes import cause_of

    groups, lines = defaultdict(list), []
    for name, reason in status["failures"].items():
        groups[cause_of(reason)].append(name)
    for cause, names in sorted(groups.items(), key=lambda group: -len(group[1]))[:_MOST_LISTED]:
        lines.append(f"{cause.title}: {len(names)} failed ({_some(names)})")
        lines += [f"  {status['failures'][name]}" for name in names[:messages]]
        lines.append(f"  {cause.advice}")
    if len(groups) > _MOST_LISTED:
        lines.append(
            f"and {len(groups) - _MOST_LISTED} more causes; chopnod status --json lists every failure"
        )
    if older := status["older"]:
        releases = ", ".join(sorted(set(older.values())))
        lines.append(f"{len(older)} done by an older release ({releases}): {_some(list(older))}")
        lines.append("  To make just those again, add --redo-older to the survey's command.")
    return lines


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_LISTED]) + ", ..." * (len(names) > _MOST_LISTED)
