"""A measurement as a linear weighted_sum of an image."""

from __future__ import annotations

from typing import NamedTuple

from ...core.box import Box
from ...core.frame import Array


class WeightedSum(NamedTuple):
    """Σ weights × image, over a box within the image. Pixels without data have no weight.

    The aperture's weights are positive. The background's are negative and equal, and make the sum zero. They
    stand for its median, which has π/2 times the variance of a mean in white noise.
    """

    box: Box
    weights: Array


class Estimate(NamedTuple):
    flux: float
    error: float
    """NaN if the data cannot tell."""
