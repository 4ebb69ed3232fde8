"""`chopnod status`, and the words in which `chopnod survey` too tells how a survey stands."""

from __future__ import annotations

import argparse
import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ..core.log import printable
from ..core.problems import abridged
from ..options.declaration import plain_switch
from .flags import Command, Operand, Section

_MOST_LISTED = 10
"""The most fields, or causes of failure, that are named in one list."""
_MESSAGES_OF_A_CAUSE = 3
"""How many fields' own messages are shown for each cause of failure."""


@dataclass(frozen=True)
class _StatusFlags:
    json: bool = plain_switch("print one object, for scripts")


def run(arguments: argparse.Namespace) -> int:
    from ..surveys.status import survey_status

    status = survey_status(arguments.folder)
    if arguments.json:
        print(json.dumps(status, indent=2))
        return 0
    if status["active"]:
        lines = [f"Running: {counts_in_words(status)}"]
    elif status["pending"]:
        why = f" ({status['stopped']})" if status["stopped"] else ""
        lines = [f"Stopped{why}: {counts_in_words(status)}. The same command resumes it."]
    else:
        lines = [f"Finished: {counts_in_words(status)}"]
    if status["running"]:
        lines.append(f"At work on {_some(status['running'])}")
    print(*map(printable, [*lines, *advice(status, _MESSAGES_OF_A_CAUSE)]), sep="\n")
    return 0


def counts_in_words(counts: Mapping[str, int]) -> str:
    warned = f"; {counts['warned']} with warnings" if counts.get("warned") else ""
    return "{done} done, {failed} failed, {pending} pending".format_map(counts) + warned


def advice(status: Mapping[str, Any], messages: int = 0) -> list[str]:
    """Say what is left to do about the survey, with some `messages` of each cause of failure."""
    from ..surveys.status import NO_THROW, cause_of, throw_advice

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


COMMAND = Command(
    name="status",
    purpose="show how far a survey has come",
    run=run,
    operands=(Operand("folder", "DIR", "output folder of the survey"),),
    sections=(Section("outputs", (_StatusFlags,)),),
)
