"""Choosing the throws to try. Each trial is a reconstruction, so there is time for only about fifty."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..core.beams import Offset

ANGLES = range(0, 180, 15)
"""The position angles to try, in degrees. Three beams are symmetric, so the other half turn adds nothing."""
_LENGTHS = 3
"""The number of lengths that are tried at every angle."""
_REFINED = 2
"""The number of the best single throws whose neighbours are tried too."""


class Throw(NamedTuple):
    length: float
    """The distance from the positive beam to each negative one, in arcseconds."""
    angle: float
    """The position angle, in degrees east of north."""

    @property
    def offset(self) -> Offset:
        """The throw in arcseconds to the east and to the north."""
        turn = math.radians(self.angle)
        return self.length * math.sin(turn), self.length * math.cos(turn)

    def __str__(self) -> str:
        return f"{self.length:g}″ at {self.angle:g}°"


Throws = tuple[Throw, ...]


def trial_lengths(radius: float, longest: float) -> list[float]:
    """Return lengths from the longest down to one that just clears the target, but 2 to 8 times shorter."""
    shortest = np.clip(2 * radius, longest / 8, longest / 2)
    return [longest, *map(_rounded, np.geomspace(longest, shortest, _LENGTHS)[1:])]


def _rounded(length: float) -> float:
    """Return a length to two digits, as one would type it into a form."""
    return float(f"{length:.2g}")


class Search:
    """A search for the set of throws with the least error, which scores each set only once."""

    def __init__(self, score: Callable[[Throws], float]) -> None:
        """Start with no set tried. `score` gives the error of a set, or NaN if that is unknown."""
        self._score = score
        self.errors: dict[Throws, float] = {}
        """The error of each set that was tried, of any size."""

    def error(self, throws: Iterable[Throw]) -> float:
        """Return the error of a set of throws, or infinity if it is unknown."""
        key = tuple(sorted(throws, key=lambda throw: throw[::-1]))
        if key not in self.errors:
            self.errors[key] = self._score(key)
        return math.inf if math.isnan(self.errors[key]) else self.errors[key]

    def explore(self, lengths: list[float], count: int) -> None:
        """Try each length at each angle, and from the best of those look for the best set of `count`."""
        grid = [Throw(length, angle) for length in lengths for angle in ANGLES]
        known = [throw for throw in grid if self.error([throw]) < math.inf]
        known.sort(key=lambda throw: self.error([throw]))
        if count == 1:
            for throw in known[:_REFINED]:
                self._refine(throw, lengths)
        elif len(known) >= count:
            self._combine(known, count)

    def _refine(self, throw: Throw, lengths: list[float]) -> None:
        """Try the angles and the lengths on either side of a throw's."""
        step = math.sqrt(lengths[0] / lengths[1])
        for turn in -ANGLES.step / 3, ANGLES.step / 3:
            self.error([throw._replace(angle=(throw.angle + turn) % 180)])
        for length in _rounded(throw.length / step), _rounded(throw.length * step):
            if length < lengths[0]:
                self.error([throw._replace(length=length)])

    def _combine(self, known: list[Throw], count: int) -> None:
        """Add the best partner until the set is full, choose its first again, and then each one's length."""

        def completed(others: Throws, candidates: Iterable[Throw]) -> Throws:
            return min(((*others, throw) for throw in candidates if throw not in others), key=self.error)

        best: Throws = (known[0],)
        while len(best) < count:
            best = completed(best, _partners(best, known, count))
        best = min(best, completed(best[1:], _partners(best[1:], known, count)), key=self.error)
        for _ in range(count):
            best = completed(best[1:], (throw for throw in known if throw.angle == best[0].angle))


def _partners(chosen: Throws, known: list[Throw], count: int) -> list[Throw]:
    """Return the best throw at each angle that is well apart from those chosen.

    A throw is blind to what is even along it, so two at one angle share much of their blind spots.
    """
    best_at = {throw.angle: throw for throw in reversed(known)}
    apart = [
        throw
        for angle, throw in best_at.items()
        if all(abs((angle - other.angle + 90) % 180 - 90) >= 90 / count for other in chosen)
    ]
    return apart or known
