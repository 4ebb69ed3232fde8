"""The tasks on resident tiles, which a process holds under a token from `settle` until `drop`.

They change the tiles in place, so none can be repeated. After any failure the driver starts again from a
snapshot, under a new token.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ...core.frame import Array
from ...kernels.team import join_team, team
from ...methods.resident import Program, ResidentMethod, Tile
from ..runner import WorkerLost
from ..store import Piece, Store
from ..tasks import Staged, TileState, gather_state
from .exchange import Lockstep, Neighbour, Resident
from .memory import Arena, TileMemory

if TYPE_CHECKING:
    from .post import Mailbox

_LEASE_SECONDS = 600.0
"""For which idle tiles are kept. A driver that was killed cannot drop them."""


class Address(NamedTuple):
    token: str
    worker: str | None
    """Several of which may share a process."""


class Order(NamedTuple):
    """What a worker needs to take up a tile."""

    method: ResidentMethod
    staged: Staged
    around: Sequence[TileState]
    neighbours: Mapping[int, Neighbour]
    sizes: tuple[int, int]
    """In bytes: of the arrays that every iteration writes, and of the others."""


class Means(NamedTuple):
    threads: int
    """That take a tile each."""
    team: int
    """That share a tile's rows."""
    room: int
    """The bytes of all the tiles that the process may hold."""
    scratch: Path


class Report(NamedTuple):
    misfits: list[float]
    sums: Array | None


@dataclass
class _Holding:
    lockstep: Lockstep
    means: Means
    mailbox: Mailbox | None
    size: int
    done: int | None
    """The iterations; None while the tiles change, and for good if that fails."""
    lease: threading.Timer | None = None


_held: dict[Address, _Holding] = {}


def settle(address: Address, orders: Mapping[int, Order], means: Means, done: int) -> None:
    """The arrays that change take the memory first, since writing to a file's pages is slow."""
    room = means.room - sum(each.size for key, each in list(_held.items()) if key.worker == address.worker)
    size, kept = 0, set()
    for kind in 0, 1:
        for number, order in orders.items():
            if size + order.sizes[kind] <= room:
                size += order.sizes[kind]
                kept.add((kind, number))
    arena, mailbox = Arena(means.scratch), None

    def take_up(number: int) -> Resident:
        method, staged, around, neighbours, _ = orders[number]
        memory = TileMemory(arena, keeps_changing=(0, number) in kept, keeps_steady=(1, number) in kept)
        state = gather_state(method, staged.box, around) if any(each.piece for each in around) else None
        tile = method.tile(staged.open(), state, memory)
        memory.set_aside()
        return Resident(tile, staged.core, neighbours, memory)

    with _mapping(means) as each:
        residents = dict(zip(orders, each(take_up, orders), strict=True))
    if any(other.worker for order in orders.values() for other in order.neighbours.values()):
        from distributed import get_worker

        from .post import Mailbox

        mailbox = Mailbox(get_worker(), address.token)
    _held[address] = _Holding(Lockstep(residents, mailbox), means, mailbox, size, done)
    _renew_lease(address)


def advance(address: Address, iterations: range, test: bool) -> dict[int, Report]:
    def program(tile: Tile) -> Program[Report]:
        misfits = yield from tile.advance(iterations)
        return Report(misfits, (yield from tile.assess()) if test else None)

    with _using(address, iterations.start) as (holding, each):
        holding.done = None
        reports = holding.lockstep.run(program, each)
        holding.done = iterations.stop
        return reports


def snapshot(address: Address, done: int, store: Store) -> dict[int, Piece]:
    def keep(resident: Resident) -> Piece:
        piece = Piece(resident.core, store.keep(resident.tile.state()))
        resident.memory.set_aside()
        return piece

    with _using(address, done) as (holding, each):
        residents = holding.lockstep.residents
        return dict(zip(residents, each(keep, residents.values()), strict=True))


def drop(token: str) -> None:
    for address in [key for key in list(_held) if key.token == token]:
        if holding := _held.pop(address, None):
            if holding.lease:
                holding.lease.cancel()
            if holding.mailbox:
                holding.mailbox.fail("the driver has given up these tiles")


@contextmanager
def _using(address: Address, done: int) -> Iterator[tuple[_Holding, Callable[..., Iterator[Any]]]]:
    # A scheduler may be set to retry tasks.
    if (holding := _held.get(address)) is None or holding.done != done:
        raise WorkerLost(f"the worker at {address.worker} has lost its tiles")
    if holding.lease:
        holding.lease.cancel()
    try:
        with _mapping(holding.means) as each:
            yield holding, each
    finally:
        _renew_lease(address)


def _renew_lease(address: Address) -> None:
    if address.worker and (holding := _held.get(address)):
        holding.lease = threading.Timer(_LEASE_SECONDS, drop, [address.token])
        holding.lease.daemon = True
        holding.lease.start()


@contextmanager
def _mapping(means: Means) -> Iterator[Callable[..., Iterator[Any]]]:
    """Gives a `map` on the worker's threads."""
    if means.threads == 1:
        with team(means.team):
            yield map
        return
    with ThreadPoolExecutor(means.threads, "chopnod-tile", partial(join_team, means.team)) as pool:
        yield pool.map
