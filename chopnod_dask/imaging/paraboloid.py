"""The paraboloid through three pixels by three, which places a peak between pixels."""

from __future__ import annotations

import numpy as np

from ..core.frame import Array


def gradient(patch: Array) -> Array:
    """At the middle pixel, along x and y."""
    return np.array([patch[1, 2] - patch[1, 0], patch[2, 1] - patch[0, 1]]) / 2


def hessian(patch: Array) -> Array:
    xy = (patch[0, 0] + patch[2, 2] - patch[0, 2] - patch[2, 0]) / 4
    return np.array([[patch[1] @ (1, -2, 1), xy], [xy, patch[:, 1] @ (1, -2, 1)]])
