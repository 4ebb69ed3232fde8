"""Describing the batch jobs to ask for, by the flags of `submit` or by the YAML of a cluster file."""

from __future__ import annotations

import dataclasses
import difflib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...options.declaration import Option, check_options, from_values, option, optional, options_of, switch
from ...options.resources import duration, size

_SYSTEMS = "slurm", "pbs", "sge", "lsf", "htcondor"
FORMAT = 1
"""The newest version of cluster files that this release reads."""
DEFAULT_LOGS = "chopnod-logs"
"""The folder for the jobs' logs, unless the cluster file names another."""
_MOST_PARTS = 5000
"""The most entries in a cluster file. This limit and the next two protect the memory and the stack."""
_MOST_ALIASES = 20
"""The most YAML aliases in a cluster file."""
_DEEPEST = 4
"""The most levels of nesting in a cluster file."""
_REQUIRED = dataclasses.MISSING
_SYNONYMS = {"partition": "queue", "project": "account", "time": "walltime", "mem": "memory"}
"""Other names that are accepted for keys."""
_HINTS = {"job_script_prologue": "prologue", "job_extra_directives": "directives", "log_directory": "logs"}
"""The names that dask-jobqueue has for some keys, which are refused with advice."""


def _word(text: str) -> str:
    """Accept a name that needs no quoting, since each system has other rules for it in its directives."""
    if not re.fullmatch(r"[\w/.][\w/.,:@+=-]*", text, re.ASCII):
        raise ValueError(f"expected letters, digits and /.,:@+=-_ without spaces, not {text!r}")
    return text


def _time_limit(text: str) -> float:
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


def _job_memory(text: str) -> int:
    """Read the bytes of a job's memory from a size with a unit."""
    count = size(text)
    if count < 2**28:
        raise ValueError(f"expected at least 256MiB, with a unit, not {text!r}")
    return count


def _count(text: str) -> int:
    if not text.isdecimal():
        raise ValueError(f"expected a whole number, not {text!r}")
    return int(text)


@dataclass(frozen=True, kw_only=True)
class JobRequest:
    """The resources of one job. None leaves a choice to the cluster file, or else to the site."""

    system: str | None = optional("the batch system (default: slurm)", str.lower, choices=_SYSTEMS)
    queue: str | None = optional("queue or partition", _word, "NAME")
    account: str | None = optional("account or project to charge", _word, "NAME")
    walltime: float | None = optional(
        "time limit, like 12h or 12:00:00 (default: the queue's)", _time_limit, "TIME"
    )
    cores: int | None = optional(
        "cores (default: what --workers or --threads need, else 1)", int, "N", least=1
    )
    memory: int | None = optional(
        "memory, like 16GiB (default: 2GiB a core, and 2GiB more)", _job_memory, "SIZE"
    )

    def __post_init__(self) -> None:
        check_options(self)


@dataclass(frozen=True, kw_only=True)
class ClusterDescription:
    """The keys of a cluster file."""

    system: str = option(_REQUIRED, "the batch system", str.lower, choices=_SYSTEMS)
    jobs: int = option(_REQUIRED, "worker jobs to keep in the queue", _count, least=1, most=10_000)
    cores: int = option(_REQUIRED, "cores of each job", _count, least=1, most=4096)
    memory: int = option(_REQUIRED, "memory of each job", _job_memory)
    walltime: float = option(3600.0, "time limit of each job", _time_limit)
    threads: int = option(1, "threads of each worker process", _count, least=1)
    queue: str | None = optional("queue or partition", _word)
    account: str | None = optional("account or project to charge", _word)
    directives: tuple[str, ...] = option((), "more lines for the batch system", repeated=True)
    omit: tuple[str, ...] = option((), "options of ours that the site refuses", repeated=True)
    prologue: tuple[str, ...] = option((), "shell commands that run first in each job", repeated=True)
    python: str | None = optional("the interpreter on the compute nodes")
    interface: str | None = optional("network interface of the scheduler and the workers", _word)
    host: str | None = optional("address on which the scheduler listens", _word)
    tls: bool = option(True, "encrypt and authenticate with fresh credentials", switch)
    logs: str = option(DEFAULT_LOGS, "shared folder for logs and credentials", _word)
    driver_queue: str | None = optional("queue of the job that `chopnod submit` sends", _word)
    driver_walltime: float | None = optional("its time limit", _time_limit)
    driver_memory: int | None = optional("its memory", _job_memory)

    @property
    def worker_job(self) -> JobRequest:
        return from_values(JobRequest, vars(self))

    @property
    def driver_job(self) -> JobRequest:
        return JobRequest(
            system=self.system,
            queue=self.driver_queue or self.queue,
            account=self.account,
            walltime=self.driver_walltime,
            memory=self.driver_memory,
        )


def read_description(path: Path) -> ClusterDescription:
    """Read and check a cluster file."""
    try:
        return _describe(_load(path), path)
    except _InvalidFile as fault:
        raise InputError(str(fault), code="bad-cluster-file", file=path) from None


class _InvalidFile(Exception):
    """Something is wrong with a cluster file, whose name the message leaves out."""


def _describe(entries: dict[str, Any], path: Path) -> ClusterDescription:
    version = _value("version", Option("", _count, least=1), entries.pop("version", "1"))
    if version > FORMAT:
        cause = f"version {version} needs a newer chopnod; this one reads {FORMAT}"
        raise InputError(cause, code="newer-format", file=path)
    options = options_of(ClusterDescription)
    values = {}
    for key, given in entries.items():
        if key not in options:
            close = [_HINTS[key]] if key in _HINTS else difflib.get_close_matches(key, options, 1)
            advice = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(options)}"
            raise _InvalidFile(f"unknown key {key!r}; {advice}")
        values[key] = _value(key, options[key], given)
    for field in dataclasses.fields(ClusterDescription):
        if field.default is _REQUIRED and field.name not in values:
            raise _InvalidFile(f"{field.name} is missing: {options[field.name].help}")
    description = ClusterDescription(**values)
    if description.cores % description.threads:
        raise _InvalidFile(
            f"cores ({description.cores}) must be a multiple of threads ({description.threads})"
        )
    if description.memory * description.threads // description.cores < 2**28:
        raise _InvalidFile("memory is that of a whole job, and must give each worker at least 256MiB")
    if description.system == "htcondor" and not all("=" in line for line in description.directives):
        raise _InvalidFile("HTCondor's directives must be like NAME = VALUE")
    return description


def _load(path: Path) -> dict[str, Any]:
    """Return the keys that have a value, in their standard spelling."""
    import yaml

    from ...io.text import read_text

    # People indent with tabs and paste no-break spaces, neither of which is a space to YAML.
    text = read_text(path, limit=2**20).replace("\xa0", " ").expandtabs(2)
    try:
        aliases = depth = 0
        for count, part in enumerate(yaml.parse(text, yaml.BaseLoader)):
            aliases += isinstance(part, yaml.AliasEvent)
            depth += isinstance(part, yaml.CollectionStartEvent) - isinstance(part, yaml.CollectionEndEvent)
            if count > _MOST_PARTS or aliases > _MOST_ALIASES or depth > _DEEPEST:
                limits = f"{_MOST_PARTS} entries, {_MOST_ALIASES} aliases or {_DEEPEST} levels"
                raise _InvalidFile(f"past the limit of {limits} in a cluster file")
        # This loader leaves all values as text, where others would read the time 1:00:00 as 3600.
        loader = yaml.BaseLoader(text)
        node = loader.get_single_node()
        if not isinstance(node, yaml.MappingNode):
            raise _InvalidFile("expected lines like 'system: slurm'")
        # A dictionary would drop a repeated key in silence.
        pairs = loader.construct_pairs(node, deep=True)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise _InvalidFile(f"line {line} is not YAML: {error.problem}") from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise _InvalidFile(f"not YAML: {str(error).splitlines()[0]}") from None
    entries = {}
    for name, value in pairs:
        if not isinstance(name, str):
            raise _InvalidFile("a key must be a word")
        key = re.sub(r"[- ]", "_", name.strip().lower())
        key = _SYNONYMS.get(key, key)
        if key in entries:
            raise _InvalidFile(f"{key} is given twice")
        if value not in ("", "~", "null"):
            entries[key] = value
    return entries


def _value(key: str, rules: Option, given: Any) -> Any:
    """Convert and check the text, or list of texts, that a key was given."""
    texts = given if rules.repeated and isinstance(given, list) else [given]
    if not all(isinstance(text, str) for text in texts):
        raise _InvalidFile(f"{key} must be {'a list of lines' if rules.repeated else 'a single value'}")
    if any(re.search("[\0\ud800-\udfff]", text) for text in texts):
        raise _InvalidFile(f"{key} holds a character that no script can")
    if rules.repeated:
        return tuple(line.strip() for text in texts for line in text.splitlines() if line.strip())
    try:
        value = rules.parse(given.strip())
    except ValueError as error:
        raise _InvalidFile(f"{key}: {error}") from None
    fault = rules.fault(value)
    if fault:
        raise _InvalidFile(f"{key} {fault}, not {value!r}")
    return value
