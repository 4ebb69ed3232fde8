"""Running the programs of one process's tiles in step, and filling their halos on the way.

A phase takes every tile from one exchange to the next. A tile begins it by copying its halos, from its
neighbours' own arrays or from a message. Those with a neighbour elsewhere go first, so that their messages
travel while the others work.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from ...core.box import Box
from ...core.frame import Array
from ...core.signals import raise_if_interrupted
from ...methods.resident import Exchange, Halo, Program, Tile
from .memory import TileMemory

if TYPE_CHECKING:
    from .transport import Borders, HaloTransport


class NeighbourTile(NamedTuple):
    """Another tile, whose core lies partly in this tile's halo."""

    core: Box
    worker: str | None
    """The address of the worker that holds it, or None if that is this worker."""


class Route(NamedTuple):
    """The views of one exchange's maps that go to each neighbour and come from it, by its number."""

    exchange: Exchange
    """The exchange itself, which is held so that no other object takes its id."""
    outgoing: dict[int, list[Array]]
    incoming: dict[int, list[Array]]


@dataclass
class ResidentTile:
    """A method's tile, with its neighbours and its memory."""

    tile: Tile
    core: Box
    neighbours: Mapping[int, NeighbourTile]
    memory: TileMemory
    _routes: dict[int, Route] = field(default_factory=dict)

    def route(self, exchange: Exchange) -> Route:
        """Return the views for an exchange, which are worked out only once."""
        if id(exchange) not in self._routes:
            cores = {number: each.core for number, each in self.neighbours.items()}
            outgoing = {number: _views(exchange, self.core, other) for number, other in cores.items()}
            incoming = {number: _views(exchange, other, self.core) for number, other in cores.items()}
            self._routes[id(exchange)] = Route(exchange, outgoing, incoming)
        return self._routes[id(exchange)]


def _views(halos: Iterable[Halo], owner: Box, reader: Box) -> list[Array]:
    """Return the parts of the maps that lie both in one core and in the halo of another."""
    views = []
    for halo in halos:
        shared = reader.grown(halo.width).aligned(2**halo.level).overlap(owner).overlap(halo.box)
        if shared.area:
            views.append(halo.image[shared.within(halo.box).on_level(halo.level).slices])
    return views


class Lockstep:
    """Takes all the tiles of one worker from exchange to exchange."""

    def __init__(self, residents: Mapping[int, ResidentTile], transport: HaloTransport | None) -> None:
        self.residents = residents
        self._transport = transport
        self._phases = 0
        self._remote_neighbours = [
            (number, other, neighbour.worker)
            for number, resident in residents.items()
            for other, neighbour in resident.neighbours.items()
            if neighbour.worker
        ]
        self._peers = sorted({worker for _, _, worker in self._remote_neighbours})
        self._outer = list(dict.fromkeys(number for number, _, _ in self._remote_neighbours))
        self._order = list(dict.fromkeys([*self._outer, *residents]))

    def run(
        self, start: Callable[[Tile], Program[Any]], map_tiles: Callable[..., Iterator[Any]]
    ) -> dict[int, Any]:
        """Run the program that `start` gives for each tile, and return the results by the tiles' numbers.

        `map_tiles` is `map`, or that of a pool of threads.
        """
        programs = {number: start(resident.tile) for number, resident in self.residents.items()}
        routes: dict[int, Route] = {}
        results: dict[int, Any] = {}
        arrived: Borders = {}

        def advance(number: int) -> Route | None:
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
                resident.memory.set_aside()

        while not results:
            raise_if_interrupted()
            reached = {}
            for number, route in zip(self._order, map_tiles(advance, self._order), strict=True):
                if route:
                    reached[number] = route
                    if len(reached) == len(self._outer):
                        self._send(reached)
            routes = reached
            arrived = self._receive() if reached else {}
        return results

    def _send(self, routes: Mapping[int, Route]) -> None:
        assert self._transport is not None
        messages: dict[str, Borders] = {worker: {} for worker in self._peers}
        for number, other, worker in self._remote_neighbours:
            messages[worker][number, other] = routes[number].outgoing[other]
        for worker, borders in messages.items():
            self._transport.send(worker, self._phases, borders)

    def _receive(self) -> Borders:
        arrived: Borders = {}
        for worker in self._peers:
            assert self._transport is not None
            arrived |= self._transport.receive(worker, self._phases)
        self._phases += 1
        return arrived
