"""A job script's directives, where the user's take the place of ours that ask for the same thing."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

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


def merged(system: str, ours: Iterable[str], theirs: Sequence[str], omit: Sequence[str] = ()) -> list[str]:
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


def merged_commands(ours: dict[str, object], theirs: Sequence[str], omit: Sequence[str]) -> dict[str, object]:
    """Merge HTCondor's commands, NAME = VALUE, where RequestMemory and request_memory are one name."""

    def plain(name: str) -> str:
        return name.lower().replace("_", "")

    given = {name.strip(): value.strip() for name, value in (line.split("=", 1) for line in theirs)}
    taken = set(map(plain, (*given, *omit)))
    return {**{name: value for name, value in ours.items() if plain(name) not in taken}, **given}


def slurm_cluster(script: str) -> str | None:
    """Return the cluster that a script's directives name, if they name just one."""
    names = re.findall(r"(?m)^#SBATCH\b[^#\n]*\s(?:--clusters?[= ]|-M) *(\S+)", script)
    return names[-1] if names and re.fullmatch(r"(?!all$)[\w.-]+", names[-1]) else None


def sge_time_limit(lines: Iterable[str]) -> int | None:
    """Return the seconds of the last h_rt that the lines ask for."""
    limits = re.findall(r"\bh_rt=(\d*:\d*:\d*|\d+)", "\n".join(lines))
    parts = reversed(limits[-1].split(":")) if limits else ()
    return sum(int(part or 0) * 60**power for power, part in enumerate(parts)) or None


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
