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
"""For which idle tiles are kept. A driver that was killed cannot drop them."""
_GIVEN_UP = "the driver has given up these tiles"


class TilesKey(NamedTuple):
    token: str
    worker: str | None
    """Several of which may share a process."""


class TileSpec(NamedTuple):
    """What a worker needs to take up a tile."""

    method: ResidentMethod
    stored: StoredBlock
    around: Sequence[TileState]
    neighbours: Mapping[int, NeighbourTile]
    sizes: tuple[int, int]
    """In bytes: of the arrays that every iteration writes, and of the others."""


class WorkerResources(NamedTuple):
    threads: int
    """That take a tile each."""
    team: int
    """That share a tile's rows."""
    memory_budget: int
    """The bytes of all the tiles that the process may hold."""
    scratch: Path


class TileReport(NamedTuple):
    misfits: list[float]
    sums: Array | None


@dataclass
class _HeldTiles:
    lockstep: Lockstep
    resources: WorkerResources
    transport: HaloTransport | None
    size: int
    done: int | None
    """The iterations; None while the tiles change, and for good if that fails."""
    lease: threading.Timer | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)
    last_round: tuple[tuple[int, int, bool], dict[int, TileReport]] | None = None
    """The arguments of the last `advance`, and its result."""


_held_tiles: dict[TilesKey, _HeldTiles] = {}
_dropped: deque[str] = deque(maxlen=1000)
"""The latest tokens that were given up. Their tasks may still be under way, and must leave nothing behind."""


def load_tiles(
    address: TilesKey, specs: Mapping[int, TileSpec], resources: WorkerResources, done: int
) -> None:
    """The arrays that change take the memory first, since writing to a file's pages is slow."""
    memory_budget = resources.memory_budget - sum(
        each.size for key, each in list(_held_tiles.items()) if key.worker == address.worker
    )
    size, kept = 0, set()
    for kind in 0, 1:
        for number, spec in specs.items():
            if size + spec.sizes[kind] <= memory_budget:
                size += spec.sizes[kind]
                kept.add((kind, number))
    arena, transport = Arena(resources.scratch), None

    def load_tile(number: int) -> ResidentTile:
        _raise_if_dropped(address)
        method, stored, around, neighbours, _ = specs[number]
        memory = TileMemory(arena, keeps_changing=(0, number) in kept, keeps_steady=(1, number) in kept)
        state = gather_state(method, stored.box, around) if any(each.piece for each in around) else None
        tile = method.tile(stored.open(), state, memory)
        memory.set_aside()
        return ResidentTile(tile, stored.core, neighbours, memory)

    with _mapping(resources) as each:
        residents = dict(zip(specs, each(load_tile, specs), strict=True))
    if any(other.worker for spec in specs.values() for other in spec.neighbours.values()):
        from distributed import get_worker

        from .transport import HaloTransport

        transport = HaloTransport(get_worker(), address.token)
    _held_tiles[address] = _HeldTiles(Lockstep(residents, transport), resources, transport, size, done)
    if address.token in _dropped:
        drop(address.token)
    _renew_lease(address)
    if address.worker:
        from ..remote.pinned import delay_closing

        delay_closing(lambda: any(key.worker == address.worker for key in list(_held_tiles)))


def advance(address: TilesKey, iterations: range, test: bool) -> dict[int, TileReport]:
    def program(tile: Tile) -> Program[TileReport]:
        misfits = yield from tile.advance(iterations)
        return TileReport(misfits, (yield from tile.assess()) if test else None)

    request = iterations.start, iterations.stop, test
    with _using(address) as (held, each):
        if held.last_round is None or held.last_round[0] != request:
            _expect(address, held, iterations.start)
            held.done = None
            held.last_round = request, held.lockstep.run(program, each)
            held.done = iterations.stop
        return held.last_round[1]


def snapshot(address: TilesKey, done: int, store: Store) -> dict[int, Piece]:
    def keep(resident: ResidentTile) -> Piece:
        _raise_if_dropped(address)
        piece = Piece(resident.core, store.keep(resident.tile.state()))
        resident.memory.set_aside()
        return piece

    with _using(address) as (held, each):
        _expect(address, held, done)
        residents = held.lockstep.residents
        return dict(zip(residents, each(keep, residents.values()), strict=True))


def drop(token: str) -> None:
    _dropped.append(token)
    for address in [key for key in list(_held_tiles) if key.token == token]:
        held = _held_tiles.pop(address, None)
        if held and held.lease:
            held.lease.cancel()
        if held and held.transport:
            held.transport.fail(WorkerLost(_GIVEN_UP))


def _raise_if_dropped(address: TilesKey) -> None:
    if address.token in _dropped:
        raise WorkerLost(_GIVEN_UP)


def _expect(address: TilesKey, held: _HeldTiles, done: int) -> None:
    if held.done != done:
        raise WorkerLost(f"the tiles of the worker at {address.worker} are not at iteration {done}")


@contextmanager
def _using(address: TilesKey) -> Iterator[tuple[_HeldTiles, Callable[..., Iterator[Any]]]]:
    held = _held_tiles.get(address)
    if held is None:
        raise WorkerLost(f"the worker at {address.worker} has lost its tiles")
    # A call that is repeated for a retiring worker may find the first one still running.
    with held.lock:
        if held.lease:
            held.lease.cancel()
        try:
            with _mapping(held.resources) as each:
                yield held, each
        finally:
            _renew_lease(address)


def _renew_lease(address: TilesKey) -> None:
    held = _held_tiles.get(address)
    if address.worker and held:
        held.lease = threading.Timer(_LEASE_SECONDS, drop, [address.token])
        held.lease.daemon = True
        held.lease.start()


@contextmanager
def _mapping(resources: WorkerResources) -> Iterator[Callable[..., Iterator[Any]]]:
    """Gives a `map` on the worker's threads."""
    if resources.threads == 1:
        with team(resources.team):
            yield map
        return
    with ThreadPoolExecutor(resources.threads, "chopnod-tile", partial(join_team, resources.team)) as pool:
        yield pool.map
