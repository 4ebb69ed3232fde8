"""The tasks on resident tiles, which a process holds under a token from `load_tiles` until `drop`.

They change the tiles in place, so a repeated `advance` only returns the first one's result. After any failure
the driver starts again from a snapshot, under a new token. Arrays that do not fit in memory lie in files.
"""

from __future__ import annotations

import math
import mmap
import os
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.errors import writing
from ..core.frame import Array
from ..io.scratch import Piece, Store
from ..kernels.team import join_team, team
from ..methods.resident import Memory, Program, ResidentMethod, Tile
from .halos import Lockstep, Neighbour, ResidentTile
from .runner import WorkerLost
from .solve import StoredBlock

_LEASE_SECONDS = 600.0
"""The seconds for which a worker keeps idle tiles. A driver that was killed cannot drop them."""
_LEAST_FILE_BYTES = 2**24
_GIVEN_UP = "the driver has given up these tiles"


class TilesKey(NamedTuple):
    """Names the tiles that one worker holds for one solve."""

    token: str
    worker: str | None
    """The worker's address, since several workers may share a process; None without a cluster."""


class TileSpec(NamedTuple):
    """What a worker needs to load a tile."""

    stored: StoredBlock
    around: Sequence[Piece]
    neighbours: Mapping[int, Neighbour]
    sizes: tuple[int, int]
    """The bytes of the arrays that every iteration writes, and those of the other arrays."""


class WorkerResources(NamedTuple):
    """The threads, memory and disk that a worker may use for its tiles."""

    threads: int
    """The number of threads that each process one tile."""
    team: int
    """The number of threads that share the rows of each such tile."""
    memory_budget: int
    """The bytes of all the tiles that the process may hold."""
    scratch: Path


class TileReport(NamedTuple):
    """What one round has shown of a tile."""

    misfits: list[float]
    """The squared misfit over the core before each iteration."""
    sums: Array | None
    """The core's sums for the test of convergence, if the round ended with one."""


@dataclass
class _HeldTiles:
    """The tiles that one worker holds for one solve."""

    lockstep: Lockstep
    resources: WorkerResources
    size: int
    """The bytes of the tiles that lie in memory."""
    done: int | None
    """The number of iterations made. It is None while the tiles change, and for good if that fails."""
    lease: threading.Timer | None = None
    """The timer that drops the tiles when they have been idle for too long."""
    lock: threading.Lock = field(default_factory=threading.Lock)
    last_round: tuple[tuple[int, int, bool], dict[int, TileReport]] | None = None
    """The arguments of the last `advance`, and its result."""


_held_tiles: dict[TilesKey, _HeldTiles] = {}
_dropped: deque[str] = deque(maxlen=1000)
"""The latest tokens that were given up. Their tasks may still be under way, and must leave nothing behind."""


def load_tiles(key: TilesKey, specs: Mapping[int, TileSpec], resources: WorkerResources, done: int) -> None:
    """Build the tiles from their state after `done` iterations, and hold them in this process."""
    others = sum(each.size for other, each in list(_held_tiles.items()) if other.worker == key.worker)
    arena = Arena(resources.scratch)
    memories = {number: _TileMemory(arena) for number in specs}
    size = 0
    # The arrays that change take the memory first, since writing to a file's pages is slow.
    for place, kind in enumerate(["changing", "steady"]):
        for number, spec in specs.items():
            if others + size + spec.sizes[place] <= resources.memory_budget:
                size += spec.sizes[place]
                memories[number].in_memory.add(kind)

    def load_tile(number: int) -> ResidentTile:
        _raise_if_dropped(key)
        stored, around, neighbours, _ = specs[number]
        memory = memories[number]
        assert isinstance(stored.method, ResidentMethod)
        tile = stored.method.tile(stored.open(), stored.state(around) if around else None, memory)
        memory.set_aside()
        return ResidentTile(tile, stored.core, neighbours, memory.set_aside)

    with _mapping(resources) as map_tiles:
        residents = dict(zip(specs, map_tiles(load_tile, specs), strict=True))
    _held_tiles[key] = _HeldTiles(Lockstep(residents, key.token), resources, size, done)
    if key.token in _dropped:
        drop(key.token)
    _renew_lease(key)
    if key.worker:
        from .remote import delay_closing

        delay_closing(lambda: any(other.worker == key.worker for other in list(_held_tiles)))


def advance(key: TilesKey, iterations: range, test: bool) -> dict[int, TileReport]:
    """Take the tiles through these iterations and, if `test` is set, through the test of convergence."""

    def program(tile: Tile) -> Program[TileReport]:
        misfits = yield from tile.advance(iterations)
        return TileReport(misfits, (yield from tile.assess()) if test else None)

    request = iterations.start, iterations.stop, test
    with _using(key) as (held, map_tiles):
        if held.last_round is None or held.last_round[0] != request:
            _expect(key, held, iterations.start)
            held.done = None
            held.last_round = request, held.lockstep.run(program, map_tiles)
            held.done = iterations.stop
        return held.last_round[1]


def snapshot(key: TilesKey, done: int, store: Store) -> dict[int, Piece]:
    """Write the state of each tile to the store, and return the pieces by the tiles' numbers."""

    def keep(resident: ResidentTile) -> Piece:
        _raise_if_dropped(key)
        piece = Piece(resident.core, store.keep(resident.tile.state()))
        resident.set_aside()
        return piece

    with _using(key) as (held, map_tiles):
        _expect(key, held, done)
        residents = held.lockstep.residents
        return dict(zip(residents, map_tiles(keep, residents.values()), strict=True))


def drop(token: str) -> None:
    """Free the tiles under this token, and end the tasks that wait for their halos."""
    _dropped.append(token)
    for key in [each for each in list(_held_tiles) if each.token == token]:
        held = _held_tiles.pop(key, None)
        if held and held.lease:
            held.lease.cancel()
        if held and held.lockstep.transport:
            held.lockstep.transport.fail(WorkerLost(_GIVEN_UP))


def _raise_if_dropped(key: TilesKey) -> None:
    if key.token in _dropped:
        raise WorkerLost(_GIVEN_UP)


def _expect(key: TilesKey, held: _HeldTiles, done: int) -> None:
    if held.done != done:
        raise WorkerLost(f"the tiles of the worker at {key.worker} are not at iteration {done}")


@contextmanager
def _using(key: TilesKey) -> Iterator[tuple[_HeldTiles, Callable[..., Iterator[Any]]]]:
    """Lock the tiles for one task, and yield them with a `map` on the worker's threads."""
    held = _held_tiles.get(key)
    if held is None:
        raise WorkerLost(f"the worker at {key.worker} has lost its tiles")
    # A call that is repeated for a retiring worker may find the first one still running.
    with held.lock, _mapping(held.resources) as map_tiles:
        if held.lease:
            held.lease.cancel()
        try:
            yield held, map_tiles
        finally:
            _renew_lease(key)


def _renew_lease(key: TilesKey) -> None:
    held = _held_tiles.get(key)
    if key.worker and held:
        held.lease = threading.Timer(_LEASE_SECONDS, drop, [key.token])
        held.lease.daemon = True
        held.lease.start()


@contextmanager
def _mapping(resources: WorkerResources) -> Iterator[Callable[..., Iterator[Any]]]:
    """Yield a `map` that runs on the worker's threads."""
    if resources.threads == 1:
        with team(resources.team):
            yield map
        return
    with ThreadPoolExecutor(resources.threads, "chopnod-tile", partial(join_team, resources.team)) as pool:
        yield pool.map


class Arena:
    """Hands out pages of a few unnamed files, since each mapping holds a file descriptor."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._lock = threading.Lock()
        self._pages: mmap.mmap | None = None
        self._used = self._total = 0

    def take(self, size: int) -> tuple[mmap.mmap, int, int]:
        """Return a mapping, and the start and length of at least so many zero bytes in it."""
        size = math.ceil(size / mmap.PAGESIZE) * mmap.PAGESIZE
        with self._lock:
            if self._pages is None or self._used + size > len(self._pages):
                self._pages = self._mapped(max(size, self._total // 4, _LEAST_FILE_BYTES))
                self._used = 0
                self._total += len(self._pages)
            self._used += size
            return self._pages, self._used - size, size

    def _mapped(self, size: int) -> mmap.mmap:
        with writing(self._folder):
            self._folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self._folder) as file:
                # A disk that filled later would kill the process, where this gives an error.
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(file.fileno(), 0, size)
                file.truncate(size)
                return mmap.mmap(file.fileno(), size)


class _TileMemory(Memory):
    """Allocates one tile's arrays, in memory or in the files of an arena."""

    def __init__(self, arena: Arena) -> None:
        self._arena = arena
        self._parts: list[tuple[mmap.mmap, int, int]] = []
        self.in_memory: set[str] = set()
        """The kinds of array that fit in memory."""

    def zeros(self, shape: tuple[int, ...], dtype: str, *, changing: bool) -> Array:
        if ("changing" if changing else "steady") in self.in_memory:
            return super().zeros(shape, dtype, changing=changing)
        count = math.prod(shape)
        pages, start, size = self._arena.take(count * np.dtype(dtype).itemsize)
        self._parts.append((pages, start, size))
        return np.frombuffer(pages, dtype, count, start).reshape(shape)

    def set_aside(self) -> None:
        """Leave the files' pages to the system's cache, or they would count against the worker's limit."""
        for pages, start, size in self._parts:
            pages.madvise(mmap.MADV_DONTNEED, start, size)
