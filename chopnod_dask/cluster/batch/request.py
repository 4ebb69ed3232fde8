"""What a batch job asks of its system."""

from __future__ import annotations

import re
from dataclasses import dataclass

from ...options.declaration import check_options, option
from ...options.resources import duration, size

SYSTEMS = ("slurm", "pbs", "sge", "lsf", "htcondor")


def word(text: str) -> str:
    """Accept a name that needs no quoting, since each system has other rules for it in its directives."""
    if not re.fullmatch(r"[\w/.][\w/.,:@+=-]*", text, re.ASCII):
        raise ValueError(f"expected letters, digits and /.,:@+=-_ without spaces, not {text!r}")
    return text


def time_limit(text: str) -> float:
    """Read seconds from [D-]HH:MM:SS or from a number with a unit."""
    match = re.fullmatch(r"(?:(\d{1,9})-)?(\d{1,9}):([0-5]\d):([0-5]\d)", text)
    if match:
        days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
        total = float(((days * 24 + hours) * 60 + minutes) * 60 + seconds)
    elif text[-1:].isalpha():
        total = duration(text)
    else:
        # Slurm reads 4:30 as minutes and seconds, LSF as hours and minutes.
        raise ValueError(f"expected HH:MM:SS or a time like 90m or 4h, not {text!r}")
    if not 60 <= total <= 365 * 86400:
        raise ValueError(f"expected between a minute and a year, not {text!r}")
    return total


def job_memory(text: str) -> int:
    """Read the bytes of a job's memory from a size with a unit."""
    count = size(text)
    if count < 2**28:
        raise ValueError(f"expected at least 256MiB, with a unit, not {text!r}")
    return count


@dataclass(frozen=True, kw_only=True)
class JobRequest:
    """The resources of one job. None leaves a choice to the cluster file, or else to the site."""

    system: str | None = option(None, "the batch system (default: slurm)", str.lower, choices=SYSTEMS)
    queue: str | None = option(None, "queue or partition", word, metavar="NAME")
    account: str | None = option(None, "account or project to charge", word, metavar="NAME")
    walltime: float | None = option(
        None, "time limit, like 12h or 12:00:00 (default: the queue's)", time_limit, metavar="TIME"
    )
    cores: int | None = option(
        None, "cores (default: what --workers or --threads need, else 1)", int, metavar="N", least=1
    )
    memory: int | None = option(
        None, "memory, like 16GiB (default: 2GiB a core, and 2GiB more)", job_memory, metavar="SIZE"
    )

    def __post_init__(self) -> None:
        check_options(self)
