"""This kernel measures an image's local variance in all the bands that `measure.scales` defines."""

from __future__ import annotations

import numpy as np

from ..core.frame import Array
from .jit import kernel
from .pyramid import expansion, reductions
from .smooth import blurred

_TINY = 1e-20


@kernel
def band_mean_squares(image: Array, weights: Array, levels: Array, factors: Array, dark: int) -> list[Array]:
    """Return for each band its factor times the local mean of m · detail², on its level in `levels`.

    Pixels without weight m do not count, and may be NaN. From the band `dark` on, only negative detail
    counts, but twice.
    """
    count = len(levels)
    number = image.dtype.type
    known, products, valid = np.empty_like(image), np.empty_like(image), np.empty_like(image)
    _split(image.ravel(), weights.ravel(), known.ravel(), products.ravel(), valid.ravel())
    masses, covers, means = reductions(weights, count), reductions(valid, count), reductions(products, count)
    means[0] = known
    for level in range(1, count):
        _divide(means[level].ravel(), masses[level].ravel(), number(1))
    maps = []
    for band in range(count):
        energy = expansion(means[band + 1], 1) if band + 1 < count else np.zeros_like(means[band])
        _weigh_detail(means[band].ravel(), masses[band].ravel(), band >= dark, energy.ravel())
        maps.append(blurred(reductions(energy, levels[band] - band + 1)[-1]))
        _divide(maps[-1].ravel(), blurred(covers[levels[band]]).ravel(), number(factors[band]))
    return maps


@kernel
def _split(image: Array, weights: Array, known: Array, products: Array, valid: Array) -> None:
    zero, one = image.dtype.type(0), image.dtype.type(1)
    for k in range(image.size):
        value, weight = image[k], weights[k]
        value = value if weight > 0 else zero
        known[k], products[k], valid[k] = value, value * weight, one if weight > 0 else zero


@kernel
def _divide(sums: Array, masses: Array, factor: float) -> None:
    least = sums.dtype.type(_TINY)
    for k in range(sums.size):
        sums[k] = sums[k] / max(masses[k], least) * factor


@kernel
def _weigh_detail(fine: Array, masses: Array, dark: bool, smooth: Array) -> None:
    """Replace `smooth` by the weighted square of what `fine` has beyond it."""
    ceiling, factor = fine.dtype.type(0 if dark else np.inf), fine.dtype.type(2 if dark else 1)
    for k in range(fine.size):
        detail = min(fine[k] - smooth[k], ceiling)
        smooth[k] = factor * masses[k] * detail * detail
