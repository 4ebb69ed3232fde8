"""Where chopping and nodding put the copies of a source."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from .box import Shape

Offset = tuple[float, float]
"""A displacement (dx, dy) in pixels, with dx along FITS axis 1."""


class Beam(NamedTuple):
    """A copy of every source, displaced by (dx, dy) and multiplied by `weight`."""

    dx: float
    dy: float
    weight: float


@dataclass(frozen=True)
class BeamPattern:
    """The beams of f(x) = u(x) − u(x−c) − u(x−n) + u(x−c−n), for a chop c and a nod n.

    Throughout the package, u is the true sky, f is the frame, and A is the operator in f = Au.

    The chop, which is also called the throw, and the nod are displacements of a source's image in pixels. A
    nod of −c gives the usual three beams (−1, +2, −1); a nod of None is chopping alone (+1, −1). `NO_THROW`
    is the pattern of a frame with no negative beams, f = u.
    """

    chop: Offset
    nod: Offset | None

    @classmethod
    def parallel(cls, throw: Offset) -> BeamPattern:
        """Return the three beams of f(x) = 2u(x) − u(x+h) − u(x−h), for the throw h."""
        dx, dy = float(throw[0]), float(throw[1])
        return cls((dx, dy), (-dx, -dy))

    def __reduce__(self) -> str | tuple[object, ...]:
        # Only its identity tells `NO_THROW` from a throw of zero, so it is pickled by name.
        return "NO_THROW" if self is NO_THROW else (BeamPattern, (self.chop, self.nod))

    def scaled(self, factor: float) -> BeamPattern:
        """Return the pattern with its chop and its nod multiplied by a factor."""
        (x, y), nod = self.chop, self.nod
        return BeamPattern((x * factor, y * factor), nod and (nod[0] * factor, nod[1] * factor))

    @property
    def has_throw(self) -> bool:
        """Whether there are negative beams, which only `NO_THROW` lacks."""
        return self != NO_THROW

    @property
    def symmetric(self) -> bool:
        """Whether this is the three-beam pattern, the only one whose operator is symmetric."""
        return self.nod == (-self.chop[0], -self.chop[1])

    @property
    def beams(self) -> tuple[Beam, ...]:
        """Every beam, the undisplaced one first. Beams that coincide are merged."""
        weights = {(0.0, 0.0): 1.0}
        for dx, dy in filter(None, (self.chop, self.nod) if self.has_throw else ()):
            for (x, y), weight in list(weights.items()):
                weights[x + dx, y + dy] = weights.get((x + dx, y + dy), 0.0) - weight
        return tuple(Beam(x, y, weight) for (x, y), weight in weights.items() if weight)

    @property
    def reach(self) -> Shape:
        """The rows and columns between the source and its farthest beams."""
        beams = self.beams
        return (
            max((math.ceil(abs(beam.dy)) for beam in beams), default=0),
            max((math.ceil(abs(beam.dx)) for beam in beams), default=0),
        )


NO_THROW = BeamPattern((0.0, 0.0), None)
"""The pattern of one positive beam, whose other beams were chopped off the array or cut away."""
