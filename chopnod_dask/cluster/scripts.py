"""Job scripts for workers and for the driver. dask-jobqueue knows each system's directives."""

from __future__ import annotations

import math
import os
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dask_jobqueue.core import Job
from dask_jobqueue.htcondor import HTCondorJob, quote_arguments
from dask_jobqueue.lsf import LSFJob
from dask_jobqueue.pbs import PBSJob
from dask_jobqueue.sge import SGEJob
from dask_jobqueue.slurm import SLURMJob

from .description import Description
from .forking import ALLOCATOR
from .request import Request

_JOBS = {"slurm": SLURMJob, "pbs": PBSJob, "sge": SGEJob, "lsf": LSFJob, "htcondor": HTCondorJob}
_NO_LIMIT = "no-time-limit"


def quote(text: str | Path) -> str:
    """One word for bash, on one line and with no $ before a name.

    SGE reads directives from any line of a script, and HTCondor expands $(NAME) even within quotes.
    """
    text = str(text)
    if text.isprintable() and "$" not in text:
        return shlex.quote(text)
    plain = set(range(32, 127)) - set(b"$'\\")
    return "$'" + "".join(chr(b) if b in plain else f"\\x{b:02x}" for b in os.fsencode(text)) + "'"


def worker_job(description: Description, scheduler: str, name: str, folder: Path) -> Job:
    """A job that keeps its log in `folder`, finds its credentials there, and leaves NAME.ended at its end."""
    here = folder.absolute()
    # Workers hand over their results and leave before the system kills them, and not all at once.
    stagger = min(description.walltime / 20, 300)
    lifetime = description.walltime - stagger - max(stagger, 30)
    arguments = ["--lifetime", f"{lifetime:.0f}s", "--lifetime-stagger", f"{stagger:.0f}s"]
    arguments += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    if description.host == "localhost" or (description.host or "").startswith("127."):
        # Left to themselves, workers listen on every interface.
        arguments += ["--host", str(description.host)]
    if description.tls:
        credentials = quote(here / "credentials.pem")
        arguments += ["--tls-ca-file", credentials, "--tls-cert", credentials, "--tls-key", credentials]
    prologue = [
        f"exec >> {quote(here / f'{name}.log')} 2>&1",
        f"ended() {{ touch {quote(here / f'{name}.ended')}; }}",
        "trap ended EXIT",
        "export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False",  # As for local workers.
        *(f"export {name}=${{{name}:-{value}}}" for name, value in ALLOCATOR.items()),
        *description.prologue,
    ]
    return _job(
        description.worker_job,
        description.directives,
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


def driver_script(
    request: Request, arguments: Sequence[str], description: Description | None, logs: str
) -> str:
    """The script that runs `chopnod` with these arguments in the present folder, and logs to `logs`."""
    python = (description and description.python) or sys.executable
    commands = [
        f"cd {quote(Path.cwd())} || exit 1",
        'echo "Running on $HOSTNAME"',
        *(description.prologue if description else ()),
        "exec " + " ".join(map(quote, [python, "-u", "-m", "chopnod_dask", *arguments])),
    ]
    directives = [*(description.directives if description else ())]
    if request.system == "slurm":
        directives.append(f"-o {logs}/chopnod-%j.log")
    job = _job(request, directives, scheduler="", name="chopnod", job_name="chopnod", processes=1)
    if not isinstance(job, HTCondorJob):
        return "\n".join([job.shebang, "", job.job_header, "", *commands, ""])
    header = job.job_header_dict | {
        "Output": "chopnod-$(ClusterId).log",
        "Error": "chopnod-$(ClusterId).err",
        "getenv": "True",
        "Executable": job.executable,
        "Arguments": '"' + quote_arguments(["-c", "; ".join(commands)]) + '"',
    }
    return "\n".join([*(f"{key} = {value}" for key, value in header.items()), "Queue", ""])


def _job(request: Request, directives: Sequence[str], **details: Any) -> Job:
    system = request.system or "slurm"
    details |= {"cores": request.cores, "memory": request.memory}
    if system == "htcondor":
        given = {"accounting_group": request.account, "allowed_execute_duration": int(request.walltime or 0)}
        extra = {key: value for key, value in given.items() if value}
        extra |= {key.strip(): value.strip() for key, value in (line.split("=", 1) for line in directives)}
        job = HTCondorJob(disk="1GiB", job_extra_directives=extra, **details)
        job.executable = "/bin/bash"
        return job
    details["account" if system in ("slurm", "pbs") else "project"] = request.account
    return _JOBS[system](
        queue=request.queue,
        # Left out, the limit would be dask-jobqueue's half hour and not the site's.
        walltime=_clock(request.walltime, system) if request.walltime else _NO_LIMIT,
        job_directives_skip=[_NO_LIMIT],
        job_extra_directives=[re.sub(r"^#(SBATCH|PBS|BSUB|\$)\s+", "", line) for line in directives],
        **details,
    )


def _clock(seconds: float, system: str) -> str:
    minutes = math.ceil(seconds / 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + ("" if system == "lsf" else ":00")
