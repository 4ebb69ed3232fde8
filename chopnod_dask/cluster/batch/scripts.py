"""Job scripts for workers and for the driver. dask-jobqueue knows each system's directives.

The user's directives take the place of ours that ask for the same thing.
"""

from __future__ import annotations

import math
import os
import random
import re
import shlex
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ...core.signals import ctrl_c_kept
from .. import privacy, tls
from ..forking import ALLOCATOR
from .description import ClusterDescription, JobRequest

# Importing it would make Ctrl-C end the process with status 0.
with ctrl_c_kept():
    from dask_jobqueue.core import Job
    from dask_jobqueue.htcondor import HTCondorJob, quote_arguments
    from dask_jobqueue.lsf import LSFJob
    from dask_jobqueue.pbs import PBSJob
    from dask_jobqueue.sge import SGEJob
    from dask_jobqueue.slurm import SLURMJob

_JOBS = {"slurm": SLURMJob, "pbs": PBSJob, "sge": SGEJob, "lsf": LSFJob, "htcondor": HTCondorJob}
_PREFIXES = {"slurm": "#SBATCH", "pbs": "#PBS", "sge": "#$", "lsf": "#BSUB"}
"""The word with which each system's directives begin."""
_RIVALS = {
    "slurm": (
        "--mem --mem-per-cpu --mem-per-gpu",
        "--cpus-per-task -c --cpus-per-gpu",
        "--ntasks -n",
        "--time -t",
        "--partition -p",
        "--account -A",
        "--job-name -J",
        "--output -o",
        "--error -e",
        "--requeue --no-requeue",
    ),
    "pbs": ("nodes ncpus", "-j -e"),
    "sge": ("mem_free mf m_mem_free h_vmem s_vmem virtual_free vf h_data h_rss mem tmem", "-cwd -wd"),
    "lsf": ("-o -oo", "-e -eo", "-r -rn"),
}
"""Options that are other names for one another, or that the system refuses together."""
_NO_LIMIT = "no-time-limit"
"""A placeholder for the time limit, by which dask-jobqueue is told to leave that directive out."""
_FOR_THE_DRIVER = {
    "slurm": ["--requeue", "--open-mode=append", "-o {logs}/chopnod-%j.log"],
    "pbs": ["-r y", "-V", "-j oe", "-o {logs}/"],
    "sge": ["-r y", "-V", "-notify", "-o {logs}/chopnod-$JOB_ID.log"],
    "lsf": ["-r", "-o {logs}/chopnod-%J.log"],
}
"""Directives that let the driver run again after pre-emption, find the batch commands, and have a log."""
_FOR_EXECUTE_NODES = (
    "requirements",
    "container_image",
    "docker_image",
    "request_cpus",
    "request_memory",
    "request_disk",
)
"""The commands of HTCondor's that would keep a driver from starting on the machine that submitted it."""
_JOB_VARIABLES = {"pbs": "PBS_JOBID", "lsf": "LSB_JOBID"}
"""The variable with a job's id, on the systems that hand over a job's output only at its end.

There the job keeps its own log, named by that id.
"""
_MOST_WARNING = 120
"""The driver is told to save its progress at most this many seconds before its time limit."""


def quote(text: str | Path) -> str:
    """Quote text as one word for bash, on one line and with no $ before a name.

    SGE reads directives from any line of a script, and HTCondor expands $(NAME) even within quotes.
    """
    text = str(text)
    if text.isprintable() and "$" not in text:
        return shlex.quote(text)
    plain = set(range(32, 127)) - set(b"$'\\")
    return "$'" + "".join(chr(b) if b in plain else f"\\x{b:02x}" for b in os.fsencode(text)) + "'"


def lifetime(description: ClusterDescription, name: str) -> float:
    """Return the seconds after which the workers of the job with this name retire.

    They hand over their results and leave before the system kills them, and not all jobs at once.
    """
    stagger = min(description.walltime / 20, 300)
    return description.walltime - max(stagger, 30) - random.Random(name).uniform(0, 2 * stagger)


def worker_script(description: ClusterDescription, scheduler: str, name: str, folder: Path) -> str:
    """Write a worker job that keeps its log and credentials in `folder`, and leaves NAME.ended there."""
    here = folder.absolute()
    arguments = ["--lifetime", f"{lifetime(description, name):.0f}s", "--lifetime-stagger", "0s"]
    arguments += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--preload", privacy.__name__]
    if description.host == "localhost" or (description.host or "").startswith("127."):
        # Left to themselves, workers listen on every interface.
        arguments += ["--host", str(description.host)]
    if description.tls:
        credentials = quote(here / "credentials.pem")
        arguments += ["--tls-ca-file", credentials, "--tls-cert", credentials, "--tls-key", credentials]
        arguments += ["--preload", tls.__name__, "--preload-nanny", tls.__name__]
    prologue = [
        f"exec >> {quote(here / f'{name}.log')} 2>&1",
        f"ended() {{ touch {quote(here / f'{name}.ended')}; }}",
        "trap ended EXIT",
        "export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False",  # As for local workers.
        *(f"export {name}=${{{name}:-{value}}}" for name, value in ALLOCATOR.items()),
        *_prologue(description),
    ]
    job = _job(
        description.worker_job,
        description,
        [],
        scheduler=scheduler,
        name=name,
        job_name="chopnod-worker",
        processes=description.cores // description.threads,
        python=quote(description.python or sys.executable),
        interface=description.interface,
        log_directory=str(folder),
        job_script_prologue=prologue,
        worker_extra_args=arguments,
    )
    return str(job.job_script())


def driver_script(
    request: JobRequest, arguments: Sequence[str], description: ClusterDescription | None, logs: str
) -> str:
    """Write the job that runs `chopnod` with these arguments in the present folder, and logs to `logs`."""
    system = request.system or "slurm"
    site = description or ClusterDescription(system=system, jobs=0, cores=0, memory=0)
    own = [line.format(logs=logs) for line in _FOR_THE_DRIVER.get(system, ())]
    own += _warning(request, site.directives)
    job = _job(request, site, own, scheduler="", name="chopnod", job_name="chopnod", processes=1)
    commands = [f"cd {quote(Path.cwd())} || exit 1"]
    if system in _JOB_VARIABLES and logs_in(job.job_header, logs):
        commands.append(f'exec >> {logs}/chopnod-"${_JOB_VARIABLES[system]}".log 2>&1')
    if system == "lsf":
        commands.append("trap '' INT  # bkill sends SIGINT before SIGTERM, on which the progress is saved.")
    commands += [
        # The log will hold the dashboard's token.
        "if [ -f /dev/stderr ]; then chmod go= /dev/stderr; fi",
        'echo "Running on $HOSTNAME"',
        *_prologue(site),
        "exec "
        + " ".join(map(quote, [site.python or sys.executable, "-u", "-m", "chopnod_dask", *arguments])),
    ]
    if not isinstance(job, HTCondorJob):
        return "\n".join([job.shebang, "", job.job_header, "", *commands, ""])
    log = f"{logs}/chopnod-$(ClusterId).log"
    defaults: dict[str, object] = {"Output": log, "Error": log, "getenv": "True"}
    header = _merged_commands(job.job_header_dict | defaults, site.directives, site.omit)
    if description:
        # Only the machine that jobs are submitted from can submit the workers, and this universe runs there.
        header = _merged_commands(header, ["universe = local"], omit=_FOR_EXECUTE_NODES)
    header |= {
        "Executable": job.executable,
        "Arguments": '"' + quote_arguments(["-c", "; ".join(commands)]) + '"',
    }
    return "\n".join([*(f"{key} = {value}" for key, value in header.items()), "Queue", ""])


def logs_in(script: str, logs: str) -> bool:
    """Return whether the driver's log is LOGS/chopnod-ID.log, and not where the user's directives say."""
    return bool(re.search(rf"(?m)^(#\S+ -o|Output =) {re.escape(logs)}/(chopnod-\S+\.log)?$", script))


def _warning(request: JobRequest, theirs: Sequence[str]) -> list[str]:
    """Ask for a signal before the time limit, on the systems that send no SIGTERM there."""
    limit = (request.system == "sge" and _sge_time_limit(theirs)) or int(request.walltime or 0)
    ahead = min(_MOST_WARNING, limit // 2)
    if request.system == "sge" and limit:
        return [f"-l s_rt={limit - ahead}"]
    return ["-wa USR2", f"-wt {ahead // 60}"] if request.system == "lsf" and ahead >= 60 else []


def _sge_time_limit(lines: Iterable[str]) -> int | None:
    """Return the seconds of the last h_rt that the lines ask for."""
    limits = re.findall(r"\bh_rt=(\d*:\d*:\d*|\d+)", "\n".join(lines))
    parts = reversed(limits[-1].split(":")) if limits else ()
    return sum(int(part or 0) * 60**power for power, part in enumerate(parts)) or None


def _prologue(description: ClusterDescription) -> Sequence[str]:
    """Return the user's shell commands, in the form that the system's scripts need."""
    if description.system != "htcondor" or not description.prologue:
        return description.prologue
    # Its commands all stand on one line, where a comment would swallow the rest.
    return ["eval " + quote("\n".join(description.prologue))]


def _job(request: JobRequest, description: ClusterDescription, own: Sequence[str], **details: Any) -> Job:
    """Make a job whose header has the request's directives, those in `own`, and the user's."""
    system = request.system or "slurm"
    details |= {"cores": request.cores, "memory": request.memory, "job_extra_directives": []}
    if system == "htcondor":
        given = {"accounting_group": request.account, "allowed_execute_duration": int(request.walltime or 0)}
        job = HTCondorJob(disk="1GiB", **details)
        ours = job.job_header_dict | {key: value for key, value in given.items() if value}
        job.job_header_dict = _merged_commands(ours, description.directives, description.omit)
        job.executable = "/bin/bash"
        return job
    details["account" if system in ("slurm", "pbs") else "project"] = request.account
    job = _JOBS[system](
        queue=request.queue,
        # Left out, the limit would be dask-jobqueue's half hour and not the site's.
        walltime=_clock(request.walltime, system) if request.walltime else _NO_LIMIT,
        job_directives_skip=[_NO_LIMIT, "#BSUB -M "],
        **details,
    )
    lines = [*job.job_header.splitlines(), *own]
    assert request.cores and request.memory
    if system == "sge":
        # dask-jobqueue asks for no cores or memory here, since the names vary. Memory is counted for each
        # core, and h_vmem would limit the address space, of which mapped files take much.
        lines += ["-S /bin/bash", f"-l mem_free={math.ceil(request.memory / request.cores / 2**20)}M"]
        if request.cores > 1:
            lines.append(f"-pe smp {request.cores}")
    if system == "lsf":
        # LSF has taken a unit since 10.1.0.2. Bare numbers would be in a unit of the site's choice, or by
        # default in KB for the limit and in MB for the reservation.
        size = f"{math.ceil(request.memory / 2**20)}MB"
        lines += [f"-M {size}", f'-R "rusage[mem={size}]"']
    job.job_header = "\n".join(_merged(system, lines, description.directives, description.omit))
    return job


def _clock(seconds: float, system: str) -> str:
    """Return a time limit as the system writes it, rounded up to whole minutes."""
    minutes = math.ceil(seconds / 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + ("" if system == "lsf" else ":00")


def _merged(system: str, ours: Iterable[str], theirs: Sequence[str], omit: Sequence[str]) -> list[str]:
    """Return the lines of a script's header. Any of the given lines may begin with the system's prefix."""
    taken = {name for line in (*theirs, *omit) for name in _options(system, _bare(line))}
    taken |= {word for line in omit for word in line.split()}
    for rivals in map(str.split, _RIVALS[system]):
        if taken.intersection(rivals):
            taken.update(rivals)
    lines = list(map(_bare, ours))
    if system == "pbs" and "select" not in taken and taken & {"nodes", "ncpus", "mem"}:
        lines = [part for line in lines for part in _unselected(line)]
    kept = [line for line in lines if not _options(system, line) & taken]
    return [f"{_PREFIXES[system]} {line}" for line in (*kept, *map(_bare, theirs))]


def _merged_commands(
    ours: dict[str, object], theirs: Sequence[str], omit: Sequence[str]
) -> dict[str, object]:
    """Merge HTCondor's commands, NAME = VALUE, where RequestMemory and request_memory are one name."""

    def plain(name: str) -> str:
        return name.lower().replace("_", "")

    given = {name.strip(): value.strip() for name, value in (line.split("=", 1) for line in theirs)}
    taken = set(map(plain, (*given, *omit)))
    return {**{name: value for name, value in ours.items() if plain(name) not in taken}, **given}


def _unselected(line: str) -> list[str]:
    """Rewrite our `select` as requests for the whole job, since PBS refuses the two forms together."""
    chunk = line.removeprefix("-l select=1:")
    return [line] if chunk == line else [f"-l {resource}" for resource in chunk.split(":")]


def _bare(line: str) -> str:
    return re.sub(r"^#(SBATCH|PBS|BSUB|\$)\s+", "", line)


def _options(system: str, line: str) -> set[str]:
    """Return the options that a line sets, or the resources that it lists after -l or -R."""
    line = re.sub(r"\s#.*", "", line)
    if system == "slurm":
        return set(re.findall(r"(?<!\S)(--[\w-]+|-\w)", line))
    options = set(re.findall(r"(?<!\S)-\w+", line))
    if system == "lsf":
        # To reserve a licence, say, is no reason not to reserve memory.
        return options - {"-R"} | set(re.findall(r"(\w+)\[", re.sub(r"rusage\[(?![^\]]*\bmem\b)", "", line)))
    lists = re.findall(r"(?<!\S)-l\s*(\S+)", line)
    return options - {"-l"} | {
        item.partition("=")[0].strip("'\"") for each in lists for item in each.split(",")
    }
