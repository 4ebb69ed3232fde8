"""Where the work runs, and how it is cut up and stored meanwhile. None of this changes the result."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

from ..core.errors import usage_error
from .declaration import check_options, flags_among, option, optional

SMALLEST_TILE = 8
_SCRATCH = "folder for working files, which every worker must see (default: beside the output)"
_LEAST_MEMORY = 256 * 2**20
_NUMBER = r"(\d{1,18}(?:\.\d*)?|\.\d+)"


def size(text: str) -> int:
    """Read a number of bytes from text like 2GiB. A bare G is binary, as batch systems have it."""
    match = re.fullmatch(rf"{_NUMBER} *(?:([kmgt])(i?b?)|b?)", text.strip().lower())
    if not match:
        raise ValueError(f"expected a size like 2GiB or 500MB, not {text!r}")
    number, prefix, ending = match.groups()
    power = "kmgt".index(prefix) + 1 if prefix else 0
    return int(float(number) * (1000 if ending == "b" else 1024) ** power)


def duration(text: str) -> float:
    """Read seconds from a plain number, or from text like 90s, 10m, 2h or 1d."""
    match = re.fullmatch(rf"{_NUMBER} *(s|m|min|h|d)?", text.strip().lower())
    if not match:
        raise ValueError(f"expected a time like 90s, 10m or 2h, not {text!r}")
    return float(match[1]) * {"s": 1, "m": 60, "h": 3600, "d": 86400}[(match[2] or "s")[0]]


def listening_address(text: str) -> str:
    """Return HOST:PORT, where a missing host means loopback and not, as in Dask, every interface."""
    host, _, port = text.strip().rpartition(":")
    if not (port.isdecimal() and int(port) < 2**16 and re.fullmatch(r"[\w.-]*", host)):
        raise ValueError(f"expected a port or HOST:PORT, not {text!r}")
    return f"{host or '127.0.0.1'}:{int(port)}"


@dataclass(frozen=True, kw_only=True)
class Placement:
    """The choice of threads, a cluster that we start, or one that is already there."""

    threads: int | None = optional(
        "threads in this process, or in each of --workers (default: one a core, or 1 in a worker)",
        int,
        "N",
        least=1,
        most=4096,
    )
    workers: int | None = optional(
        "start a local cluster of N processes, with a dashboard", int, "N", least=1, most=1024
    )
    memory_limit: int | None = optional(
        "memory for each of --workers, or for this process, like 2GiB", size, "SIZE"
    )
    cluster: Path | None = optional(
        "start workers through the batch system that this file describes", Path, "FILE"
    )
    scheduler: str | None = optional("use the Dask cluster that runs at this address", metavar="ADDRESS")
    tls_ca_file: Path | None = optional("certificate authority of --scheduler", Path, "PEM")
    tls_cert: Path | None = optional("this program's certificate for --scheduler", Path, "PEM")
    tls_key: Path | None = optional("private key of --tls-cert, unless that file holds both", Path, "PEM")
    worker_timeout: float | None = optional(
        "give up after this long without any worker, like 10m (default: 60s; 12h with --cluster)",
        duration,
        "TIME",
        least=1,
    )
    dashboard_address: str | None = optional(
        "where the dashboard listens (default: 127.0.0.1:8787, or a free port)",
        listening_address,
        "[HOST:]PORT",
    )
    performance_report: Path | None = optional(
        "save Dask's performance report of a run on a cluster", Path, "HTML"
    )

    def __post_init__(self) -> None:
        check_options(self)
        places = flags_among(self, "workers", "cluster", "scheduler")
        if len(places) > 1:
            raise usage_error(f"{places[0]} and {places[1]} each say where to run; give one of them")
        sizes = flags_among(self, "threads", "memory_limit")
        if places and not self.workers and sizes:
            raise usage_error(f"{sizes[0]} does not apply to {places[0]}, whose workers have their own")
        extras = flags_among(self, "dashboard_address", "performance_report")
        if not places and extras:
            raise usage_error(f"{extras[0]} needs a cluster; add --workers N")
        if self.scheduler is not None and self.dashboard_address:
            raise usage_error("--dashboard-address does not apply to --scheduler, which has its own")
        tls = flags_among(self, "tls_ca_file", "tls_cert", "tls_key")
        if tls and self.scheduler is None:
            raise usage_error(f"{tls[0]} is for --scheduler; the clusters that we start make their own")
        if tls and not (self.tls_ca_file and self.tls_cert):
            raise usage_error("TLS needs both --tls-ca-file and --tls-cert")
        if self.memory_limit is not None and self.memory_limit < _LEAST_MEMORY:
            raise usage_error(f"--memory-limit must be at least 256MiB, not {self.memory_limit} bytes")

    @property
    def distributed(self) -> bool:
        """Whether the work leaves this process."""
        return bool(flags_among(self, "workers", "cluster", "scheduler"))

    @property
    def files(self) -> list[Path]:
        """The files that are read to start or join the cluster."""
        return [path for path in (self.cluster, self.tls_ca_file, self.tls_cert, self.tls_key) if path]


@dataclass(frozen=True, kw_only=True)
class Tiles:
    """How a large image is cut up to be deconvolved or matched, and where working files go."""

    tile: int | None = optional(
        "side of a tile in pixels, without its margin (default: about 512)", int, "N", least=SMALLEST_TILE
    )
    scratch: Path | None = optional(_SCRATCH, Path, "DIR")

    def __post_init__(self) -> None:
        check_options(self)


@dataclass(frozen=True, kw_only=True)
class Resources:
    """Overrides for the planner of a reconstruction, and where its working files go."""

    tile: int | None = optional(
        "side of a tile in pixels (default: from the workers' memory)", int, "N", least=SMALLEST_TILE
    )
    parallel: str = option(
        "auto",
        "with amplitudes, each frame's step has a task of its own; with tiles, a tile's frames share one "
        "(default: auto)",
        choices=("auto", "amplitudes", "tiles"),
    )
    scratch: Path | None = optional(_SCRATCH, Path, "DIR")
    checkpoint: Path | None = optional(
        "where a long run saves its progress (default: OUTPUT.checkpoint)", Path, "DIR"
    )
    checkpoint_every: float = option(
        120.0, "seconds between checkpoints (default: 120)", float, "SECONDS", least=0, unit="s"
    )

    def __post_init__(self) -> None:
        check_options(self)
