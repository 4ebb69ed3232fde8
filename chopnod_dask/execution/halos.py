"""Running the programs of one process's resident tiles in step, and filling their halos on the way.

A phase takes every tile from one exchange to the next. A tile begins it by copying its halos, from its
neighbours' own arrays or from a message. Those with a neighbour elsewhere go first, so that their messages
travel while the others work. Messages pass over the workers' own connections, and past the scheduler.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, InvalidStateError, wait
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..core.box import Box
from ..core.frame import Array
from ..core.signals import raise_if_interrupted
from ..methods.resident import Exchange, Program, Tile
from .runner import WorkerLost, WorkerSilent, WorkerUnreachable

_HANDLER = "chopnod_halos"
"""The name of the handler that we add to each worker for halos."""
_SECONDS_IN_SLOT = 0.25
"""Seconds after which a task that waits gives up its slot, lest it wait for one that waits for that slot."""
_LONGEST_WAIT = 1800.0
"""The most seconds that a task waits for one message."""

Borders = dict[tuple[int, int], list[Array]]
"""The parts of each map that one tile has and another needs, by the numbers of the two tiles."""

_transports: weakref.WeakValueDictionary[tuple[str, str], HaloTransport] = weakref.WeakValueDictionary()


class Neighbour(NamedTuple):
    """Another tile, whose core lies partly in this tile's halo."""

    core: Box
    worker: str | None
    """The address of the worker that holds it, or None if that is this worker."""


class _Route(NamedTuple):
    """The views of one exchange's maps that go to each neighbour and come from it, by its number."""

    exchange: Exchange
    """The exchange itself, which is held so that no other object takes its id."""
    outgoing: dict[int, list[Array]]
    incoming: dict[int, list[Array]]


@dataclass
class ResidentTile:
    """A method's tile with its neighbours. `set_aside` is called whenever work on it pauses."""

    tile: Tile
    core: Box
    neighbours: Mapping[int, Neighbour]
    set_aside: Callable[[], None]
    _routes: dict[int, _Route] = field(default_factory=dict)

    def route(self, exchange: Exchange) -> _Route:
        """Return the views for an exchange, which are worked out only once."""
        if id(exchange) not in self._routes:
            others = self.neighbours.items()
            outgoing = {number: _views(exchange, self.core, other.core) for number, other in others}
            incoming = {number: _views(exchange, other.core, self.core) for number, other in others}
            self._routes[id(exchange)] = _Route(exchange, outgoing, incoming)
        return self._routes[id(exchange)]


def _views(exchange: Exchange, owner: Box, reader: Box) -> list[Array]:
    """Return the parts of the maps that lie both in one core and in the halo of another."""
    views = []
    for halo in exchange:
        shared = reader.grown(halo.width).aligned(2**halo.level).overlap(owner).overlap(halo.box)
        if shared.area:
            views.append(halo.image[shared.within(halo.box).on_level(halo.level).slices])
    return views


class Lockstep:
    """Takes all the tiles that one worker holds under `token` from exchange to exchange."""

    def __init__(self, residents: Mapping[int, ResidentTile], token: str) -> None:
        self.residents = residents
        self._links: dict[str, list[tuple[int, int]]] = {}
        """The numbers of each of our tiles and of its neighbour elsewhere, by that neighbour's worker."""
        for ours, resident in residents.items():
            for theirs, neighbour in resident.neighbours.items():
                if neighbour.worker:
                    self._links.setdefault(neighbour.worker, []).append((ours, theirs))
        self._outer = {ours for links in self._links.values() for ours, _ in links}
        self._order = sorted(residents, key=lambda number: number not in self._outer)
        self._phase = 0
        self.transport: Any = HaloTransport(token) if self._links else None

    def run(
        self, start: Callable[[Tile], Program[Any]], map_tiles: Callable[..., Iterator[Any]]
    ) -> dict[int, Any]:
        """Run the program that `start` gives for each tile, and return the results by the tiles' numbers."""
        programs = {number: start(resident.tile) for number, resident in self.residents.items()}
        routes: dict[int, _Route] = {}
        arrived: Borders = {}
        results: dict[int, Any] = {}

        def advance(number: int) -> _Route | None:
            resident = self.residents[number]
            for other, views in routes[number].incoming.items() if routes else ():
                sources = routes[other].outgoing[number] if other in routes else arrived[other, number]
                for view, source in zip(views, sources, strict=True):
                    view[...] = source
            try:
                return resident.route(next(programs[number]))
            except StopIteration as end:
                results[number] = end.value
                return None
            finally:
                resident.set_aside()

        while not results:
            raise_if_interrupted()
            reached = {}
            for number, route in zip(self._order, map_tiles(advance, self._order), strict=True):
                if route:
                    reached[number] = route
                    if len(reached) == len(self._outer):
                        self._send(reached)
            routes = reached
            arrived = self._receive(routes) if routes else {}
        return results

    def _send(self, routes: Mapping[int, _Route]) -> None:
        """Send each worker its halos end to end, in order of the sending and then of the receiving tile."""
        for worker, links in self._links.items():
            views = [view for ours, theirs in sorted(links) for view in routes[ours].outgoing[theirs]]
            pixels = np.empty(sum(view.size for view in views), views[0].dtype if views else float)
            for target, view in zip(_split(pixels, views), views, strict=True):
                target[...] = view
            self.transport.send(worker, self._phase, pixels)

    def _receive(self, routes: Mapping[int, _Route]) -> Borders:
        arrived: Borders = {}
        for worker, links in self._links.items():
            pairs = sorted((theirs, ours) for ours, theirs in links)
            views = {(theirs, ours): routes[ours].incoming[theirs] for theirs, ours in pairs}
            pixels = self.transport.receive(worker, self._phase)
            parts = _split(pixels, [view for own in views.values() for view in own])
            arrived |= {pair: [next(parts) for _ in own] for pair, own in views.items()}
        self._phase += 1
        return arrived


def _split(pixels: Array, like: Sequence[Array]) -> Iterator[Array]:
    """Yield views of consecutive parts of `pixels`, in the shapes of these arrays."""
    start = 0
    for each in like:
        yield pixels[start : start + each.size].reshape(each.shape)
        start += each.size


class HaloTransport:
    """Sends and receives the messages of the tiles that this task's Dask worker holds under `token`.

    Every worker must have its transport before any sends. All workers number their messages alike.
    """

    def __init__(self, token: str) -> None:
        from distributed import get_worker

        self._worker = get_worker()
        self._token = token
        self._messages: dict[tuple[str, int], Future[Array]] = {}
        self._failure: Future[Array] = Future()
        self._worker.handlers[_HANDLER] = _deliver
        _transports[token, self._worker.address] = self

    def send(self, worker: str, number: int, pixels: Array) -> None:
        """Start sending a message."""
        from distributed.protocol import to_serialize

        from .remote import in_background

        message = {"token": self._token, "to": worker, "sender": self._worker.address, "number": number}
        in_background(self._worker, self._send, worker, message | {"pixels": to_serialize(pixels)})

    async def _send(self, worker: str, message: dict[str, Any]) -> None:
        try:
            try:
                await getattr(self._worker.rpc(worker), _HANDLER)(**message)
            except OSError:
                # Dask cuts the connections to a worker that retires, although that one still takes halos.
                if not self._failure.done():
                    await getattr(self._worker.rpc(worker), _HANDLER)(**message)
        except BaseException:
            self.fail(WorkerUnreachable(self._worker.address, worker))
            raise

    def receive(self, worker: str, number: int) -> Array:
        """Wait for a message from this worker, and return it. Call it in the task's own thread."""
        from .remote import leave_slot

        awaited = self._failure, self.message(worker, number)
        if not wait(awaited, _SECONDS_IN_SLOT, FIRST_COMPLETED).done:
            leave_slot()
            if not wait(awaited, _LONGEST_WAIT, FIRST_COMPLETED).done:
                raise WorkerSilent(f"the worker at {worker} sends no halos")
        return (self._failure if self._failure.done() else self._messages.pop((worker, number))).result()

    def message(self, sender: str, number: int) -> Future[Array]:
        return self._messages.setdefault((sender, number), Future())

    def fail(self, reason: WorkerLost) -> None:
        """Make every `receive`, now and later, raise the first such reason."""
        with suppress(InvalidStateError):
            self._failure.set_exception(reason)


def _deliver(token: str, to: str, sender: str, number: int, pixels: Array) -> None:
    # Without a transport, the driver has given these tiles up and will tell the sender too.
    transport = _transports.get((token, to))
    if transport:
        # A message that was sent again may arrive twice.
        with suppress(InvalidStateError):
            transport.message(sender, number).set_result(pixels)
