"""This module describes a frame's smooth background as a sum of terms: a level, two tilts and cosines.

The overlaps of a mosaic are searched for all these terms, but only the plane is taken off a frame.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.box import Box
from ..core.frame import Array
from .scales import Variances, spectrum_for

_FINEST = 4.5
"""A cosine has fewer than this many half waves across a frame."""
_ORDERS = np.array(
    sorted(
        ((m, n) for m in range(5) for n in range(5) if 0 < np.hypot(m, n) < _FINEST),
        key=lambda order: np.hypot(*order),
    )
)
LEVEL, TILT, WIDE, FINE = range(4)
KINDS = np.r_[LEVEL, TILT, TILT, np.where(np.hypot(*_ORDERS.T) < 2.5, WIDE, FINE)]
"""Each term has one of four kinds. The plane comes first, and then the cosines from wide to fine."""


class Surface(NamedTuple):
    """A surface is the plane that is taken off one frame. All its values are in the data's unit."""

    box: Box
    coefficients: Array
    """The plane's coefficients are its level and its two tilts."""
    left: tuple[float, ...]
    """The background that is left without the plane adds this variance to each band of the noise."""
    taken: tuple[float, ...]
    """Planes like this one would add this variance to each band, if they were not taken off."""
    alone: tuple[float, ...] = (0.0,)
    """This is the spectrum of the pilot fit's residual with the plane, and any sky in it, put back."""

    @property
    def level(self) -> float:
        return float(self.coefficients[0])

    def limited(self, measured: Array, unit: float) -> Variances:
        """Return the spectrum for the measured bands, with no more background than the overlaps left."""
        limits = measured[1] + np.array(self.left) / unit**2
        variances = spectrum_for(np.minimum(measured, limits))
        # The bands overlap, so those limits alone would allow a far steeper spectrum.
        kept = np.r_[variances[:2], np.minimum(variances, limits)[2:-1], limits[-1]]
        return tuple(np.maximum.accumulate(kept).tolist())

    def over(self, box: Box) -> Array:
        """Return the plane over a box, without its level."""
        across, up = _factors(self.box, np.arange(box.left, box.right), np.arange(box.top, box.bottom))
        return np.add.outer(self.coefficients[2] * up[:, 2], self.coefficients[1] * across[:, 1])


def terms(box: Box, places: Array) -> Array:
    """Return a column for each term, at the places (x, y). Each has a mean square of 1 over the box."""
    return np.asarray(np.multiply(*_factors(box, *places)))


def frequencies(box: Box) -> Array:
    """Return the frequencies of the cosines, in radians a pixel."""
    return np.asarray(np.pi * np.hypot(*(_ORDERS / box.shape[::-1]).T))


def _factors(box: Box, x: Array, y: Array) -> list[Array]:
    """Return each term's factor along x and along y, whose product is the term."""
    factors = []
    for axis, share in enumerate([(x - box.left + 0.5) / box.shape[1], (y - box.top + 0.5) / box.shape[0]]):
        plane, orders = np.ones((len(share), 3)), _ORDERS[:, axis]
        plane[:, axis + 1] = 12**0.5 * (share - 0.5)
        factors.append(
            np.hstack([plane, np.cos(np.pi * np.outer(share, orders)) * np.where(orders, 2**0.5, 1)])
        )
    return factors
