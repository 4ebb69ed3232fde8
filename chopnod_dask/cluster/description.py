"""Cluster files: a few lines of YAML that say which batch jobs to ask for."""

from __future__ import annotations

import dataclasses
import difflib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from ..core.errors import InputError
from ..files.text import read_text
from ..options.declaration import Option, option, options_of, switch
from .request import SYSTEMS, Request, job_memory, time_limit, word

FORMAT = 1
DEFAULT_LOGS = "chopnod-logs"
_MOST_PARTS, _MOST_ALIASES, _DEEPEST = 5000, 20, 4
"""Far more than any cluster file needs. Aliases of aliases would multiply a few lines into gigabytes."""
_REQUIRED = dataclasses.MISSING
_SYNONYMS = {"partition": "queue", "project": "account", "time": "walltime", "mem": "memory"}
_HINTS = {"job_script_prologue": "prologue", "job_extra_directives": "directives", "log_directory": "logs"}


def _count(text: str) -> int:
    if not text.isdecimal():
        raise ValueError(f"expected a whole number, not {text!r}")
    return int(text)


@dataclass(frozen=True, kw_only=True)
class Description:
    """The keys of a cluster file."""

    system: str = option(_REQUIRED, "the batch system", str.lower, choices=SYSTEMS)
    jobs: int = option(_REQUIRED, "worker jobs to keep in the queue", _count, least=1, most=10_000)
    cores: int = option(_REQUIRED, "cores of each job", _count, least=1, most=4096)
    memory: int = option(_REQUIRED, "memory of each job", job_memory)
    walltime: float = option(3600.0, "time limit of each job", time_limit)
    threads: int = option(1, "threads of each worker process", _count, least=1)
    queue: str | None = option(None, "queue or partition", word)
    account: str | None = option(None, "account or project to charge", word)
    directives: tuple[str, ...] = option((), "more lines for the batch system", repeated=True)
    omit: tuple[str, ...] = option((), "options of ours that the site refuses", repeated=True)
    prologue: tuple[str, ...] = option((), "shell commands that run first in each job", repeated=True)
    python: str | None = option(None, "the interpreter on the compute nodes")
    interface: str | None = option(None, "network interface of the scheduler and the workers", word)
    host: str | None = option(None, "address on which the scheduler listens", word)
    tls: bool = option(True, "encrypt and authenticate with fresh credentials", switch)
    logs: str = option(DEFAULT_LOGS, "shared folder for logs and credentials", word)
    driver_queue: str | None = option(None, "queue of the job that `chopnod submit` sends", word)
    driver_walltime: float | None = option(None, "its time limit", time_limit)
    driver_memory: int | None = option(None, "its memory", job_memory)

    @property
    def worker_job(self) -> Request:
        return Request(**{name: getattr(self, name) for name in options_of(Request)})

    @property
    def driver_job(self) -> Request:
        return Request(
            system=self.system,
            queue=self.driver_queue or self.queue,
            account=self.account,
            walltime=self.driver_walltime,
            memory=self.driver_memory,
        )


def read_description(path: Path) -> Description:
    entries = _entries(path)
    if "version" in entries:
        place, node = entries.pop("version")
        if (version := _value(Option("", _count, least=1), node, f"{place}: version")) > FORMAT:
            raise InputError(
                f"{place}: version {version} needs a newer chopnod; this one reads {FORMAT}",
                code="newer-format",
            )
    options, values = options_of(Description), {}
    for key, (place, node) in entries.items():
        if key not in options:
            close = [_HINTS[key]] if key in _HINTS else difflib.get_close_matches(key, options, 1)
            advice = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(options)}"
            raise InputError(f"{place}: unknown key {key!r}; {advice}", code="bad-cluster-file")
        values[key] = _value(options[key], node, f"{place}: {key}")
    for field in dataclasses.fields(Description):
        if field.default is _REQUIRED and field.name not in values:
            raise InputError(
                f"{path}: {field.name} is missing: {options[field.name].help}", code="bad-cluster-file"
            )
    description = Description(**values)
    if fault := _conflict(description):
        raise InputError(f"{path}: {fault}", code="bad-cluster-file")
    return description


def _conflict(description: Description) -> str | None:
    if description.cores % description.threads:
        return f"cores ({description.cores}) must be a multiple of threads ({description.threads})"
    if description.memory * description.threads // description.cores < 2**28:
        return "memory is that of a whole job, and must give each worker at least 256MiB"
    if description.system == "htcondor" and not all("=" in line for line in description.directives):
        return "HTCondor's directives must be like NAME = VALUE"
    return None


def _entries(path: Path) -> dict[str, tuple[str, yaml.Node]]:
    """Each key that has a value, with its place. Values stay text: YAML would read 1:00:00 as 3600."""
    text = read_text(path, limit=2**20).replace("\xa0", " ").expandtabs(2)
    try:
        _check_size(path, text)
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"{path}, line {line}: not YAML: {error.problem}", code="bad-cluster-file") from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: not YAML: {str(error).splitlines()[0]}", code="bad-cluster-file") from None
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path}: expected lines like 'system: slurm'", code="bad-cluster-file")
    entries: dict[str, tuple[str, yaml.Node]] = {}
    for name, node in root.value:
        place = f"{path}, line {name.start_mark.line + 1}"
        if not isinstance(name, yaml.ScalarNode):
            raise InputError(f"{place}: a key must be a word", code="bad-cluster-file")
        key = re.sub(r"[- ]", "_", name.value.strip().lower())
        key = _SYNONYMS.get(key, key)
        if key in entries:
            raise InputError(f"{place}: {key} is given twice", code="bad-cluster-file")
        if node.value not in ("", "~", "null"):
            entries[key] = place, node
    return entries


def _check_size(path: Path, text: str) -> None:
    aliases = depth = 0
    for count, part in enumerate(yaml.parse(text, yaml.BaseLoader)):
        aliases += isinstance(part, yaml.AliasEvent)
        depth += isinstance(part, yaml.CollectionStartEvent) - isinstance(part, yaml.CollectionEndEvent)
        if count > _MOST_PARTS or aliases > _MOST_ALIASES or depth > _DEEPEST:
            raise InputError(
                f"{path}: past the limit of {_MOST_PARTS} entries, "
                f"{_MOST_ALIASES} aliases or {_DEEPEST} levels in a cluster file",
                code="bad-cluster-file",
            )


def _value(rules: Option, node: yaml.Node, what: str) -> Any:
    nodes = node.value if rules.repeated and isinstance(node, yaml.SequenceNode) else [node]
    if not all(isinstance(item, yaml.ScalarNode) for item in nodes):
        raise InputError(
            f"{what} must be {'a list of lines' if rules.repeated else 'a single value'}",
            code="bad-cluster-file",
        )
    if any(re.search("[\0\ud800-\udfff]", item.value) for item in nodes):
        raise InputError(f"{what} holds a character that no script can", code="bad-cluster-file")
    if rules.repeated:
        return tuple(line.strip() for item in nodes for line in item.value.splitlines() if line.strip())
    try:
        value = rules.parse(node.value.strip())
    except ValueError as error:
        raise InputError(f"{what}: {error}", code="bad-cluster-file") from None
    if fault := rules.fault(value):
        raise InputError(f"{what} {fault}, not {value!r}", code="bad-cluster-file")
    return value
