"""A map of the field that was not chopped, as a method sees it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from .frame import Array

Covariance = tuple[float, float, float]
"""Of a Gaussian on the grid, in pixels²: xx, yy and xy."""


class Sampler(Protocol):
    def __call__(self, x: Array, y: Array, smoothing: float, /) -> tuple[Array, Array]:
        """The map at these places of the grid, and its variance over the typical one; NaN without data.

        It is first smoothed by a Gaussian with this standard deviation, in the grid's pixels.
        """


@dataclass(frozen=True)
class Unchopped:
    """Its values and its noise are in its own unit."""

    name: str
    sample: Sampler
    beam: Covariance
    """With what its pixels add."""
    pixel: float
    """The side of its pixels, in those of the grid."""
    noise: float
    """The typical standard deviation of one of its pixels."""
    unit: str = ""
    conversion: float | None = None
    """From its unit to the sky's, where both are known."""
