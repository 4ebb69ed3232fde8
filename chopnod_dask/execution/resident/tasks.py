"""The tasks on resident tiles, which a process holds under a token from `load_tiles` until `drop`.

They change the tiles in place, so a repeated `advance` only returns the first one's result. After any failure
the driver starts again from a snapshot, under a new token.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ...core.frame import Array
from ...io.scratch import Piece, Store
from ...kernels.team import join_team, team
from ...methods.resident import Program, ResidentMethod, Tile
from ..remote.roster import WorkerLost
from ..tasks import StoredBlock, TileState, gather_state
from .exchange import Lockstep, NeighbourTile, ResidentTile
from .memory import Arena, TileMemory

if TYPE_CHECKING:
    from .transport import HaloTransport

_LEASE_SECONDS = 600.0
"""The seconds for which a worker keeps idle tiles. A driver that was killed cannot drop them."""
_CHANGING, _STEADY = range(2)
"""The places in `TileSpec.sizes` of the two kinds of array."""
_GIVEN_UP = "the driver has given up these tiles"


class TilesKey(NamedTuple):
    """Names the tiles that one worker holds for one solve."""

    token: str
    worker: str | None
    """The worker's address, since several workers may share a process; None without a cluster."""


class TileSpec(NamedTuple):
    """What a worker needs to load a tile."""

    method: ResidentMethod
    stored: StoredBlock
    around: Sequence[TileState]
    """The states of the tiles that this one's block overlaps."""
    neighbours: Mapping[int, NeighbourTile]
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
    transport: HaloTransport | None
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
    budget = resources.memory_budget - others
    size = 0
    in_memory = set()
    # The arrays that change take the memory first, since writing to a file's pages is slow.
    for kind in _CHANGING, _STEADY:
        for number, spec in specs.items():
            if size + spec.sizes[kind] <= budget:
                size += spec.sizes[kind]
                in_memory.add((kind, number))
    arena = Arena(resources.scratch)
    transport = None

    def load_tile(number: int) -> ResidentTile:
        _raise_if_dropped(key)
        method, stored, around, neighbours, _ = specs[number]
        memory = TileMemory(
            arena,
            keeps_changing=(_CHANGING, number) in in_memory,
            keeps_steady=(_STEADY, number) in in_memory,
        )
        state = gather_state(method, stored.box, around) if any(each.piece for each in around) else None
        tile = method.tile(stored.open(), state, memory)
        memory.set_aside()
        return ResidentTile(tile, stored.core, neighbours, memory)

    with _mapping(resources) as map_tiles:
        residents = dict(zip(specs, map_tiles(load_tile, specs), strict=True))
    if any(other.worker for spec in specs.values() for other in spec.neighbours.values()):
        from distributed import get_worker

        from .transport import HaloTransport

        transport = HaloTransport(get_worker(), key.token)
    _held_tiles[key] = _HeldTiles(Lockstep(residents, transport), resources, transport, size, done)
    if key.token in _dropped:
        drop(key.token)
    _renew_lease(key)
    if key.worker:
        from ..remote.pinned import delay_closing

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
        resident.memory.set_aside()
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
        if held and held.transport:
            held.transport.fail(WorkerLost(_GIVEN_UP))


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
    with held.lock:
        if held.lease:
            held.lease.cancel()
        try:
            with _mapping(held.resources) as map_tiles:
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
