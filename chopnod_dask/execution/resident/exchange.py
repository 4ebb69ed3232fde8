"""Running the programs of one process's tiles in step, and filling their halos on the way.

A phase takes every tile from one exchange to the next. A tile begins it by copying its halos, from its
neighbours' own arrays or from a message. Those with a neighbour elsewhere go first, so that their messages
travel while the others work.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from ...core.box import Box
from ...core.frame import Array
from ...core.signals import raise_if_interrupted
from ...methods.resident import Exchange, Halo, Program, Tile
from .memory import TileMemory

Borders = dict[tuple[int, int], list[Array]]
"""The parts of each map that one tile has and another needs, by the numbers of the two."""


class Post(Protocol):
    """The link to other workers. Messages are numbered alike on all."""

    def send(self, worker: str, number: int, borders: Borders) -> None: ...

    def receive(self, worker: str, number: int) -> Borders: ...


class NeighbourTile(NamedTuple):
    core: Box
    worker: str | None
    """None if it is in this process."""


class Route(NamedTuple):
    """For each neighbour, views of the maps of one exchange."""

    exchange: Exchange
    """Held, so that no other object takes its id."""
    outgoing: dict[int, list[Array]]
    incoming: dict[int, list[Array]]


@dataclass
class ResidentTile:
    tile: Tile
    core: Box
    neighbours: Mapping[int, NeighbourTile]
    memory: TileMemory
    _routes: dict[int, Route] = field(default_factory=dict)

    def route(self, exchange: Exchange) -> Route:
        if id(exchange) not in self._routes:
            cores = {number: each.core for number, each in self.neighbours.items()}
            outgoing = {number: _views(exchange, self.core, other) for number, other in cores.items()}
            incoming = {number: _views(exchange, other, self.core) for number, other in cores.items()}
            self._routes[id(exchange)] = Route(exchange, outgoing, incoming)
        return self._routes[id(exchange)]


def _views(halos: Iterable[Halo], owner: Box, reader: Box) -> list[Array]:
    """The parts of the maps that lie both in one core and in the halo of another."""
    views = []
    for halo in halos:
        shared = reader.grown(halo.width).aligned(2**halo.level).overlap(owner).overlap(halo.box)
        if shared.area:
            views.append(halo.image[shared.within(halo.box).on_level(halo.level).slices])
    return views


class Lockstep:
    def __init__(self, residents: Mapping[int, ResidentTile], transport: Post | None) -> None:
        self.residents, self._transport, self._phases = residents, transport, 0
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
        self, start: Callable[[Tile], Program[Any]], each: Callable[..., Iterator[Any]]
    ) -> dict[int, Any]:
        """Each tile's result. `each` is `map`, or a pool's."""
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
            for number, route in zip(self._order, each(advance, self._order), strict=True):
                if route:
                    reached[number] = route
                    if len(reached) == len(self._outer):
                        self._send(reached)
            routes, arrived = reached, self._receive() if reached else {}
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
