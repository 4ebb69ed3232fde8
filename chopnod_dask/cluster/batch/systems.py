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

from ...core.errors import InputError, RunError

logger = logging.getLogger(__name__)

_SECONDS = 120
"""The seconds that a command of the batch system has to answer."""


class JobId(NamedTuple):
    """The name by which a batch system knows a job."""

    number: str
    cluster: str | None = None
    """One of several Slurm clusters, each of which numbers its own jobs."""

    @property
    def cluster_flags(self) -> list[str]:
        return [f"--clusters={self.cluster}"] if self.cluster else []


class _System(NamedTuple):
    """The commands of one batch system, and the patterns that read their answers."""

    submit: str
    cancel: str
    query: str
    """This command lists our jobs, each on a line that begins with the job's number."""
    reason: str
    """This pattern finds in such a line why the job does not run."""
    sentence: str | None = None
    """This pattern matches the line that announces a new job."""
    bare: str | None = None
    """This pattern matches the id alone, as some systems print it. It counts only on the last line."""


COMMANDS = {
    "slurm": _System(
        "sbatch",
        "scancel",
        "squeue --noheader --all --user={user} '--format=%i %r'",
        r"\d+ (?!None$)(.+)",
        r"Submitted batch job (\d+)(?: on cluster (\S+))?",
        r"(\d+)(?:;([\w.-]+))?",
    ),
    "pbs": _System("qsub", "qdel", "qstat -a", r".* ([CFHW]) +\S+", None, r"(\d+(?:\.[a-zA-Z][\w.-]*)?)"),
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
"""The states of listed jobs that will not run: Torque has finished them, or SGE could not start them."""
_NONE_LISTED = "No unfinished job found"
"""The words with which some releases of LSF fail when they have no job to list."""
_PBS_GONE = r"Unknown Job Id (?:Error )?(\d+)|(\d+)\S* Job has finished"
"""The pattern of PBS's complaint about each job that has gone. It then fails, but lists the others."""


def submit(system: str, script: str) -> JobId | None:
    """Submit a script, and return the job's id, or None if the answer leaves that in doubt."""
    command = [COMMANDS[system].submit, *_extra_words(system, "submit")]
    try:
        with tempfile.NamedTemporaryFile("w", suffix=".sh", encoding="utf-8") as file:
            file.write(script)
            file.flush()
            # bsub reads directives only from its standard input.
            piped = system == "lsf" and dask.config.get("jobqueue.lsf.use-stdin", True)
            answer = _call(command, script) if piped else _call([*command, file.name])
    except FileNotFoundError:
        remedy = f"run this where {system} jobs are sent"
        raise InputError(f"{command[0]} is not installed here", remedy, code="no-batch-system") from None
    except OSError as error:
        raise RunError(f"cannot run {command[0]}: {error.strerror}", code="batch-system-failed") from error
    except subprocess.TimeoutExpired:
        cause = f"{command[0]} gave no answer in {_SECONDS} s"
        raise RunError(cause, "see if the job is queued", code="batch-system-failed") from None
    if answer.returncode:
        # Sites' filters give their reasons on either stream, and after any banner.
        said = [line.strip() for line in (answer.stdout + "\n" + answer.stderr).splitlines()]
        reason = " ".join([line for line in said if re.search(r"\w", line)][-4:]) or "it gave no reason"
        raise InputError(f"{command[0]} refused the job: {reason}", code="job-refused")
    job = job_id(system, answer.stdout)
    if job is None:
        said = answer.stdout.strip().splitlines()[-1:]
        logger.warning("cannot tell the job's id from %s's answer %r, so cannot cancel it", command[0], said)
    elif system == "slurm" and not job.cluster:
        job = JobId(job.number, _slurm_cluster(script))
    return job


def job_id(system: str, answer: str) -> JobId | None:
    """Return the id in what the submitting command printed, unless there could be another."""
    rules = COMMANDS[system]
    lines = [line.strip() for line in answer.strip().splitlines()]
    for pattern, last_only in (rules.sentence, False), (rules.bare, True):
        if pattern is None:
            continue
        found = list(filter(None, (re.fullmatch(pattern, line, re.ASCII) for line in lines)))
        if found:
            sure = len(found) == 1 and (not last_only or found[0].string == lines[-1])
            return JobId(*found[0].groups()) if sure else None
    return None


def _slurm_cluster(script: str) -> str | None:
    """Return the cluster that a script's directives name, if they name just one."""
    names = re.findall(r"(?m)^#SBATCH\b[^#\n]*\s(?:--clusters?[= ]|-M) *(\S+)", script)
    return names[-1] if names and re.fullmatch(r"(?!all$)[\w.-]+", names[-1]) else None


def cancel(system: str, jobs: Iterable[JobId]) -> None:
    """Cancel jobs with one call, since a driver that is itself being ended has only seconds."""
    for group in _by_cluster(jobs):
        command = [COMMANDS[system].cancel, *_extra_words(system, "cancel"), *group[0].cluster_flags]
        # A job that has ended meanwhile is an error to most systems, and none to us.
        with suppress(OSError, subprocess.TimeoutExpired):
            _call([*command, *(job.number for job in group)])


def waiting_reasons(system: str, jobs: Iterable[JobId]) -> dict[JobId, str | None]:
    """Return why each job waits, which may be empty, or None if it has gone. Jobs in doubt are left out."""
    reasons: dict[JobId, str | None] = {}
    for group in _by_cluster(jobs):
        command = [word.format(user=_user()) for word in shlex.split(COMMANDS[system].query)]
        command += group[0].cluster_flags
        if system == "pbs":
            # Without ids it asks only the default server, and a queue may belong to another.
            command += [job.number for job in group]
        try:
            answer = _call(command)
        except (OSError, subprocess.TimeoutExpired):
            continue
        listed = _listed(system, answer.stdout)
        gone = {unknown or finished for unknown, finished in re.findall(_PBS_GONE, answer.stderr)}
        complete = not answer.returncode or _NONE_LISTED in answer.stderr
        for job in group:
            serial = _serial(job.number)
            if complete or serial in listed or serial in gone:
                reasons[job] = listed.get(serial)
    return reasons


def _listed(system: str, listing: str) -> dict[str, str | None]:
    """Return why each job in a listing waits, by its number. The reason is None if it will never run."""
    reasons: dict[str, str | None] = {}
    for line in map(str.strip, listing.splitlines()):
        match = re.fullmatch(COMMANDS[system].reason, line)
        reason = match[1] if match else ""
        reasons[_serial(line)] = None if reason in _NEVER_TO_RUN.get(system, ()) else reason
    return reasons


def _user() -> str:
    """Return our login name. sudo and containers can leave $USER wrong, and our jobs would seem gone."""
    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        return str(os.getuid())


def _serial(text: str) -> str:
    """Return the number that `text` begins with. PBS adds its server's name, which its lists cut short."""
    return re.split(r"\D", text)[0]


def _by_cluster(jobs: Iterable[JobId]) -> Iterable[list[JobId]]:
    groups = defaultdict(list)
    for job in jobs:
        groups[job.cluster].append(job)
    return groups.values()


def _extra_words(system: str, action: str) -> list[str]:
    """Return what a site's configuration of dask-jobqueue adds to a command."""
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
