"""`chopnod submit`, which runs another command as a batch job."""

from __future__ import annotations

import argparse
import dataclasses
import shlex
import socket
from pathlib import Path
from typing import TYPE_CHECKING

from ..cluster.batch.description import DEFAULT_LOGS, JobRequest, read_description
from ..core.errors import usage_error, writing
from ..core.signals import signals_held
from ..options.declaration import Option, given, options_of
from ..options.resources import Placement
from .flags import Command, Operand, Parser, Section, add_command, add_section, from_flags, own_switch
from .photometry import PHOTOMETRY
from .reconstruct import RECONSTRUCT
from .resolution import DECONVOLVE, MATCH
from .survey import SURVEY
from .terminal import say

if TYPE_CHECKING:
    from ..cluster.batch.systems import JobId

_GIB = 2**30
_DRIVER_MEMORY = 2 * _GIB
"""The bytes of a job's memory that are meant for the process that directs the workers."""
_MEMORY_OF_A_CORE = 2 * _GIB
"""The bytes that a job asks for each core, unless it is told otherwise."""
_WORK = {command.name: command for command in (SURVEY, RECONSTRUCT, PHOTOMETRY, DECONVOLVE, MATCH)}
"""The commands that a job can run."""
_JOB = Section(
    "the job that runs the command",
    {
        "dry_run": own_switch("print the job's script and submit nothing"),
        "cluster": Option("let the job start the worker jobs that this file describes", Path, "FILE"),
        **options_of(JobRequest),
    },
)


def run(arguments: argparse.Namespace) -> int:
    from ..cluster.batch.scripts import driver_script, logs_in
    from ..cluster.batch.systems import submit

    words = _work_arguments(arguments)
    if arguments.verbose:
        words.insert(0, "--verbose")
    parser = Parser(prog=f"chopnod {arguments.work}")
    add_command(parser, _WORK[arguments.work])
    work = parser.parse_args(words, argparse.Namespace(command=arguments.work))
    # With no place named, the job starts a worker on each of its cores, and so has a dashboard.
    unplaced = all(getattr(work, name) is None for name in ("workers", "threads", "cluster", "scheduler"))
    if unplaced:
        work.workers = arguments.cores or 1
    placement = from_flags(work, Placement)
    description = read_description(placement.cluster) if placement.cluster else None
    request = _request(
        from_flags(arguments, JobRequest), description.driver_job if description else None, placement
    )
    if unplaced:
        words = [f"--workers={request.cores}", *words]
        if placement.memory_limit is None:
            words.insert(1, f"--memory-limit={_worker_memory(request) // 2**20}MiB")
    # A mistake is better found now than after hours in the queue.
    _WORK[arguments.work].check(work)
    logs = description.logs if description else DEFAULT_LOGS
    script = driver_script(request, [arguments.work, *words], description, logs)
    if arguments.dry_run:
        print(script, end="")
        return 0
    with writing(Path(logs)):
        Path(logs).mkdir(parents=True, exist_ok=True)
    assert request.system
    # The job may be in the queue already, so the user must be told its id.
    with signals_held():
        job = submit(request.system, script)
        say(*_directions(request.system, job, logs if logs_in(script, logs) else None, placement, work))
    return 0


def _work_arguments(arguments: argparse.Namespace) -> list[str]:
    """Return what follows the command's name, less the job's flags, which are moved into `arguments`."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    add_section(parser, _JOB)
    try:
        _, words = parser.parse_known_args(arguments.rest, arguments)
    except argparse.ArgumentError as error:
        raise usage_error(str(error)) from None
    return [f"--cluster={arguments.cluster}", *words] if arguments.cluster else words


def _request(flags: JobRequest, described: JobRequest | None, placement: Placement) -> JobRequest:
    """Return what the job asks for: its flags, else the cluster file's values, else what the work needs."""
    if described and flags.system not in (None, described.system):
        raise usage_error(
            f"{placement.cluster}: describes {described.system}, but --system is {flags.system}"
        )
    request = dataclasses.replace(described or JobRequest(system="slurm"), **given(flags))
    cores = request.cores or (placement.workers or 1) * (placement.threads or 1)
    needed = (placement.memory_limit or 0) * (placement.workers or (1 if placement.threads else cores))
    return dataclasses.replace(
        request, cores=cores, memory=request.memory or (needed or _MEMORY_OF_A_CORE * cores) + _DRIVER_MEMORY
    )


def _worker_memory(request: JobRequest) -> int:
    """Share the job's memory, less the driver's, among its cores. Dask might assume the whole node's."""
    assert request.memory and request.cores
    each = (request.memory - min(_DRIVER_MEMORY, request.memory // 3)) // request.cores
    if each < 2**28:
        raise usage_error(f"--memory is that of the whole job, and too little for {request.cores} cores")
    return each


def _directions(
    system: str, job: JobId | None, logs: str | None, placement: Placement, work: argparse.Namespace
) -> list[str]:
    """Tell how to follow and stop the job. `logs` is None if the user's directives place the log."""
    from ..cluster.batch.systems import COMMANDS

    if job:
        stop = " ".join([COMMANDS[system].cancel, *job.cluster_flags, job.number])
        lines = [f"Submitted job {job.number}; you can log out. To stop it: {stop}"]
    else:
        lines = [
            f"Submitted the job, whose ID {COMMANDS[system].query.split()[0]} will show; you can log out."
        ]
    if logs:
        lines.append(f"Log: {logs}/chopnod-{job.number if job else 'ID'}.log")
    if work.command == "survey":
        lines.append(f"Progress: chopnod status {shlex.quote(str(work.output))}")
    if placement.distributed and placement.scheduler is None:
        port = (placement.dashboard_address or ":8787").rpartition(":")[2].lstrip("0") or "PORT"
        lines += [
            "Dashboard: once the job runs, the log gives its NODE and its address. On your own computer,",
            f"  ssh -J {socket.gethostname()} -L {port}:127.0.0.1:{port} NODE",
            "  and open that address",
        ]
    return lines


SUBMIT = Command(
    name="submit",
    purpose="send a survey, a reconstruction or other long work to the batch system",
    run=run,
    operands=(
        Operand("work", "|".join(_WORK), "command that the job runs", str, choices=tuple(_WORK)),
        Operand(
            "rest",
            "...",
            "that command's arguments; the job's flags may be among them",
            str,
            argparse.REMAINDER,
        ),
    ),
    sections=(_JOB,),
)
