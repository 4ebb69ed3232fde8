"""A frame's smooth background. Overlaps are searched for a plane and a few cosines; a plane is taken off."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.box import Box
from ...core.frame import Array
from ...measure.scales import Variances, spectrum_for

_FINEST = 4.5
"""The most half waves across a frame."""
_ORDERS = np.array(
    sorted(
        ((m, n) for m in range(5) for n in range(5) if 0 < np.hypot(m, n) < _FINEST),
        key=lambda order: np.hypot(*order),
    )
)
LEVEL, TILT, WIDE, FINE = range(4)
KINDS = np.r_[LEVEL, TILT, TILT, np.where(np.hypot(*_ORDERS.T) < 2.5, WIDE, FINE)]
"""Of each term. The plane comes first, and then the cosines from the widest to the finest."""


class Surface(NamedTuple):
    box: Box
    coefficients: Array
    """Of the plane. They are in the data's unit, as are the variances."""
    left: tuple[float, ...]
    """The variance that the rest of the background adds to each band of the noise."""
    taken: tuple[float, ...]
    """What such surfaces would add to that."""
    alone: tuple[float, ...] = (0.0,)
    """The spectrum of the pilot fit's residual with the surface put back, and so of any sky that it took."""

    @property
    def level(self) -> float:
        return float(self.coefficients[0])

    def limited(self, measured: Array, unit: float) -> Variances:
        """The spectrum for the bands' measured variances, with no more background than the overlaps left."""
        limits = measured[1] + np.array(self.left) / unit**2
        variances = spectrum_for(np.minimum(measured, limits))
        # The bands overlap, so those limits alone would allow a far steeper spectrum.
        kept = np.r_[variances[:2], np.minimum(variances, limits)[2:-1], limits[-1]]
        return tuple(np.maximum.accumulate(kept).tolist())

    def over(self, box: Box) -> Array:
        """All but the level."""
        across, up = _factors(self.box, np.arange(box.left, box.right), np.arange(box.top, box.bottom))
        return np.add.outer(self.coefficients[2] * up[:, 2], self.coefficients[1] * across[:, 1])


def terms(box: Box, places: Array) -> Array:
    """Each term in a column, at the places (x, y). Each has a mean square of 1 over the box."""
    return np.asarray(np.multiply(*_factors(box, *places)))


def frequencies(box: Box) -> Array:
    """Of the cosines, in radians a pixel."""
    return np.asarray(np.pi * np.hypot(*(_ORDERS / box.shape[::-1]).T))


def _factors(box: Box, x: Array, y: Array) -> list[Array]:
    factors = []
    for axis, share in enumerate([(x - box.left + 0.5) / box.shape[1], (y - box.top + 0.5) / box.shape[0]]):
        plane, orders = np.ones((len(share), 3)), _ORDERS[:, axis]
        plane[:, axis + 1] = 12**0.5 * (share - 0.5)
        factors.append(
            np.hstack([plane, np.cos(np.pi * np.outer(share, orders)) * np.where(orders, 2**0.5, 1)])
        )
    return factors
