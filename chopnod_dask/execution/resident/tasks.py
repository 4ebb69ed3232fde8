"""The tasks on resident tiles, which a process holds under a token from `settle` until `drop`.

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
from ..losses import WorkerLost
from ..tasks import Staged, TileState, gather_state
from .exchange import Lockstep, Neighbour, Resident
from .memory import Arena, TileMemory

if TYPE_CHECKING:
    from .post import Mailbox

_LEASE_SECONDS = 600.0
"""For which idle tiles are kept. A driver that was killed cannot drop them."""
_GIVEN_UP = "the driver has given up these tiles"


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
    lock: threading.Lock = field(default_factory=threading.Lock)
    last_round: tuple[tuple[int, int, bool], dict[int, Report]] | None = None
    """The arguments of the last `advance`, and its result."""


_held: dict[Address, _Holding] = {}
_dropped: deque[str] = deque(maxlen=1000)
"""The latest tokens that were given up. Their tasks may still be under way, and must leave nothing behind."""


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
        _raise_if_dropped(address)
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
    if address.token in _dropped:
        drop(address.token)
    _renew_lease(address)
    if address.worker:
        from .worker import delay_closing

        delay_closing(lambda: any(key.worker == address.worker for key in list(_held)))


def advance(address: Address, iterations: range, test: bool) -> dict[int, Report]:
    def program(tile: Tile) -> Program[Report]:
        misfits = yield from tile.advance(iterations)
        return Report(misfits, (yield from tile.assess()) if test else None)

    request = iterations.start, iterations.stop, test
    with _using(address) as (holding, each):
        if holding.last_round is None or holding.last_round[0] != request:
            _expect(address, holding, iterations.start)
            holding.done = None
            holding.last_round = request, holding.lockstep.run(program, each)
            holding.done = iterations.stop
        return holding.last_round[1]


def snapshot(address: Address, done: int, store: Store) -> dict[int, Piece]:
    def keep(resident: Resident) -> Piece:
        _raise_if_dropped(address)
        piece = Piece(resident.core, store.keep(resident.tile.state()))
        resident.memory.set_aside()
        return piece

    with _using(address) as (holding, each):
        _expect(address, holding, done)
        residents = holding.lockstep.residents
        return dict(zip(residents, each(keep, residents.values()), strict=True))


def drop(token: str) -> None:
    _dropped.append(token)
    for address in [key for key in list(_held) if key.token == token]:
        holding = _held.pop(address, None)
        if holding and holding.lease:
            holding.lease.cancel()
        if holding and holding.mailbox:
            holding.mailbox.fail(WorkerLost(_GIVEN_UP))


def _raise_if_dropped(address: Address) -> None:
    if address.token in _dropped:
        raise WorkerLost(_GIVEN_UP)


def _expect(address: Address, holding: _Holding, done: int) -> None:
    if holding.done != done:
        raise WorkerLost(f"the tiles of the worker at {address.worker} are not at iteration {done}")


@contextmanager
def _using(address: Address) -> Iterator[tuple[_Holding, Callable[..., Iterator[Any]]]]:
    holding = _held.get(address)
    if holding is None:
        raise WorkerLost(f"the worker at {address.worker} has lost its tiles")
    # A call that is repeated for a retiring worker may find the first one still running.
    with holding.lock:
        if holding.lease:
            holding.lease.cancel()
        try:
            with _mapping(holding.means) as each:
                yield holding, each
        finally:
            _renew_lease(address)


def _renew_lease(address: Address) -> None:
    holding = _held.get(address)
    if address.worker and holding:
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
