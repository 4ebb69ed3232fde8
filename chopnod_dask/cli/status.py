"""`chopnod status`."""

from __future__ import annotations

import argparse
import json
from collections.abc import Mapping
from pathlib import Path

from ..core.log import printable

_MOST_LISTED = 20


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
        lines.append(
            "At work on " + ", ".join(running[:_MOST_LISTED]) + ", ..." * (len(running) > _MOST_LISTED)
        )
    lines += [f"{name} failed: {reason}" for name, reason in status["failures"].items()][:_MOST_LISTED]
    if status["failed"] > _MOST_LISTED:
        lines.append(f"and {status['failed'] - _MOST_LISTED} more; --json lists them all")
    print(*map(printable, lines), sep="\n")
    return 0


def tally(counts: Mapping[str, int]) -> str:
    return "{done} done, {failed} failed, {pending} pending".format_map(counts)
