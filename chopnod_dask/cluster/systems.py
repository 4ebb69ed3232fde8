"""The commands of each batch system: submitting a job, asking after it and cancelling it.

dask-jobqueue's own calls are not used. They take the first number in a site's banner for the job's id,
forget the job's cluster, and throw away the reason of LSF's refusal.
"""

from __future__ import annotations

import logging
import os
import pwd
import re
import shlex
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import dask.config

from ..core.errors import InputError, RunError
from .directives import slurm_cluster

logger = logging.getLogger(__name__)

_SECONDS = 120


class JobId(NamedTuple):
    number: str
    cluster: str | None = None
    """One of several Slurm clusters, each of which numbers its own jobs."""

    @property
    def cluster_flags(self) -> list[str]:
        return [f"--clusters={self.cluster}"] if self.cluster else []


class _System(NamedTuple):
    submit: str
    cancel: str
    query: str
    """Lists a user's jobs, on a line each that begins with the job's number."""
    reason: str
    """Finds in that line why the job does not run."""
    sentence: str | None = None
    """The line that announces a job."""
    bare: str | None = None
    """The id alone, as some systems or their options print it. It counts only on the last line."""


COMMANDS = {
    "slurm": _System(
        "sbatch",
        "scancel",
        "squeue --noheader --all --user={user} '--format=%i %r'",
        r"\d+ (?!None$)(.+)",
        r"Submitted batch job (\d+)(?: on cluster (\S+))?",
        r"(\d+)(?:;([\w.-]+))?",
    ),
    "pbs": _System(
        "qsub", "qdel", "qstat -u {user}", r".* ([CFHW]) +\S+", None, r"(\d+(?:\.[a-zA-Z][\w.-]*)?)"
    ),
    "sge": _System(
        "qsub",
        "qdel",
        "qstat -u {user}",
        r"(?:\S+ +){4}([Eh]\w*) .*",
        r"Your job (\d+) \(.*\) has been submitted\.?",
        r"(\d+)",
    ),
    "lsf": _System(
        "bsub", "bkill", "bjobs -w -u {user}", r"\d+ +\S+ +(PSUSP) .*", r"Job <(\d+)> is submitted to .*"
    ),
    "htcondor": _System(
        "condor_submit",
        "condor_rm",
        "condor_q {user} -af ClusterId HoldReason",
        r"\d+ (?!undefined$)(.+)",
        r"1 job\(s\) submitted to cluster (\d+)\.",
    ),
}
_NEVER_TO_RUN = {"pbs": ("C", "F"), "sge": ("Eqw",)}
"""States of jobs that are still listed: Torque's finished ones, and those that SGE could not start."""
_NONE_LISTED = "No unfinished job found"
"""Some releases of LSF take that for an error."""


def submit(system: str, script: str) -> JobId | None:
    """Submit a script. None if the job was taken, but the answer leaves its id in doubt."""
    command = [COMMANDS[system].submit, *_extra_words(system, "submit")]
    try:
        with tempfile.NamedTemporaryFile("w", suffix=".sh", encoding="utf-8") as file:
            file.write(script)
            file.flush()
            # bsub reads directives only from its standard input.
            piped = system == "lsf" and dask.config.get("jobqueue.lsf.use-stdin", True)
            answer = _call(command, script) if piped else _call([*command, file.name])
    except FileNotFoundError:
        raise InputError(
            f"{command[0]} is not installed here; run this where {system} jobs are sent",
            code="no-batch-system",
        ) from None
    except OSError as error:
        raise RunError(f"cannot run {command[0]}: {error.strerror}", code="batch-system-failed") from error
    except subprocess.TimeoutExpired:
        raise RunError(
            f"{command[0]} gave no answer in {_SECONDS} s; see if the job is queued",
            code="batch-system-failed",
        ) from None
    if answer.returncode:
        # Sites' filters give their reasons on either stream, and after any banner.
        said = [line.strip() for line in (answer.stdout + "\n" + answer.stderr).splitlines()]
        reason = " ".join([line for line in said if re.search(r"\w", line)][-4:]) or "it gave no reason"
        raise InputError(f"{command[0]} refused the job: {reason}", code="job-refused")
    if (job := job_id(system, answer.stdout)) is None:
        said = answer.stdout.strip().splitlines()[-1:]
        logger.warning("cannot tell the job's id from %s's answer %r, so cannot cancel it", command[0], said)
    elif system == "slurm" and not job.cluster:
        job = JobId(job.number, slurm_cluster(script))
    return job


def job_id(system: str, answer: str) -> JobId | None:
    """The id in what the submitting command printed, unless there could be another."""
    rules, lines = COMMANDS[system], [line.strip() for line in answer.strip().splitlines()]
    for pattern, last_only in (rules.sentence, False), (rules.bare, True):
        found = [match for line in lines if pattern and (match := re.fullmatch(pattern, line, re.ASCII))]
        if found:
            sure = len(found) == 1 and (not last_only or found[0].string == lines[-1])
            return JobId(*found[0].groups()) if sure else None
    return None


def cancel(system: str, jobs: Iterable[JobId]) -> None:
    """One call for all, since a driver that is itself being ended has only seconds."""
    for group in _by_cluster(jobs):
        command = [COMMANDS[system].cancel, *_extra_words(system, "cancel"), *group[0].cluster_flags]
        # A job that has ended meanwhile is an error to most systems, and none to us.
        with suppress(OSError, subprocess.TimeoutExpired):
            _call([*command, *(job.number for job in group)])


def waiting_reasons(system: str, jobs: Iterable[JobId]) -> dict[JobId, str | None]:
    """Why each job waits, which may be empty; None if it has gone. Those in doubt are left out."""
    rules, reasons = COMMANDS[system], dict[JobId, str | None]()
    for group in _by_cluster(jobs):
        with suppress(OSError, subprocess.TimeoutExpired):
            words = [word.format(user=_user()) for word in shlex.split(rules.query)]
            answer = _call([*words, *group[0].cluster_flags])
            if answer.returncode and _NONE_LISTED not in answer.stderr:
                continue
            listed = {}
            for line in map(str.strip, answer.stdout.splitlines()):
                reason = match[1] if (match := re.fullmatch(rules.reason, line)) else ""
                if reason not in _NEVER_TO_RUN.get(system, ()):
                    listed[_serial(line)] = reason
            reasons |= {job: listed.get(_serial(job.number)) for job in group}
    return reasons


def _user() -> str:
    """Not $USER, which sudo and containers can leave wrong. Our jobs would then seem to have gone."""
    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        return str(os.getuid())


def _serial(text: str) -> str:
    """The number that `text` begins with. PBS adds its server's name, which its lists cut short."""
    return re.split(r"\D", text)[0]


def _by_cluster(jobs: Iterable[JobId]) -> Iterable[list[JobId]]:
    groups = defaultdict(list)
    for job in jobs:
        groups[job.cluster].append(job)
    return groups.values()


def _extra_words(system: str, action: str) -> list[str]:
    """What a site's configuration of dask-jobqueue adds to a command."""
    return list(dask.config.get(f"jobqueue.{system}.{action}-command-extra", None) or ())


def _call(command: list[str], text: str = "") -> subprocess.CompletedProcess[str]:
    logger.info("running %s", " ".join(command))
    # Users set SQUEUE_STATES and the like to hide jobs from themselves.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    return subprocess.run(
        command,
        input=text,
        capture_output=True,
        errors="replace",
        timeout=_SECONDS,
        env=environment,
        # Ctrl-C must not come between a job's submission and our reading its id.
        start_new_session=True,
    )
