"""The two things that we ask of Slurm directly."""

from __future__ import annotations

import os
import subprocess

from ..core.errors import InputError, RunError

_SECONDS = 120


def sbatch(script: str) -> str:
    """Submit a script and return the job's id."""
    try:
        answer = _call("sbatch", "--parsable", text=script)
    except FileNotFoundError:
        raise InputError("sbatch is not installed here; --dry-run prints the job's script") from None
    except subprocess.TimeoutExpired:
        raise RunError(f"sbatch gave no answer in {_SECONDS} s; see with squeue if it took the job") from None
    if answer.returncode or not answer.stdout.strip():
        raise InputError(f"Slurm refused the job: {' '.join(answer.stderr.split())}")
    return answer.stdout.split()[-1].partition(";")[0]


def waiting_reasons() -> dict[str, str] | None:
    """Each of the user's jobs by id, with why it waits or else nothing. None if Slurm does not answer."""
    try:
        answer = _call("squeue", "--noheader", "--all", f"--user={os.getuid()}", "--format=%i %r")
    except (OSError, subprocess.TimeoutExpired):
        return None
    if answer.returncode:
        return None
    rows = (line.strip().partition(" ") for line in answer.stdout.splitlines())
    return {number: "" if reason == "None" else reason for number, _, reason in rows}


def _call(*command: str, text: str = "") -> subprocess.CompletedProcess[str]:
    # Users set SQUEUE_STATES and the like to hide jobs from themselves.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    return subprocess.run(
        command, input=text, capture_output=True, errors="replace", timeout=_SECONDS, env=environment
    )
