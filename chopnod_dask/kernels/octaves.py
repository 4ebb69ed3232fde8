"""These kernels measure and whiten noise in the octaves that `model.scales` defines.

The wide part S of the whitening filter works from level 1 of the pyramid up, and its `factors` are a map for
each of those levels. A team of threads shares the finest of them.
"""

from __future__ import annotations

import numpy as np

from ..core.frame import Array
from .jit import kernel
from .pyramid import add_expanded, add_expanded_rows, expand_down, expanded, expansion, reduce_row, reductions
from .smooth import blurred
from .team import is_shared, share_rows
from .vectors import LANES, aligned_rows, load_within, spare_row, store, store_within, whole_lines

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


Factors = tuple[Array, ...]


def smoothed(image: Array, factors: Factors, base: Array | None = None) -> Array:
    """Return S v, the sum of the image v and its reductions, each times its factor. Add it to any `base`."""
    return add_expanded(image, _wider_part(image, factors), factors[0], base)


def smoothed_twice(image: Array, weights: Array, factors: Factors) -> Array:
    """Return S v + S (v + reduce(weights · expand(S v))), for the image v."""
    if not is_shared(weights.shape):
        return _smoothed_twice(image, weights, factors)
    first, second = smoothed(image, factors), np.empty_like(image)
    share_rows(_add_weighted_reduction, weights.shape, image, first, weights, second)
    return smoothed(second, factors, first)


@kernel
def _smoothed_twice(image: Array, weights: Array, factors: Factors) -> Array:
    first, second, top = np.empty_like(image), np.empty_like(image), 0
    for again in False, True:
        if again:
            _add_weighted_reduction(top, len(weights), image, first, weights, second)
        source = second if again else image
        add_expanded_rows(top, len(image), source, factors[0], _wider_part(source, factors), again, first)
    return first


@kernel
def _wider_part(image: Array, factors: Factors) -> Array:
    """Return what the levels above the image's own add to S v, before their last expansion."""
    sums, last = reductions(image, len(factors)), len(factors) - 1
    for y in range(sums[last].shape[0]):
        for x in range(sums[last].shape[1]):
            sums[last][y, x] *= factors[last][y, x]
    for level in range(last - 1, 0, -1):
        own = sums[level]
        add_expanded_rows(0, len(own), own, factors[level], sums[level + 1], False, own)
    return sums[1]


@kernel
def _add_weighted_reduction(
    top: int, bottom: int, base: Array, coarse: Array, weights: Array, out: Array
) -> None:
    """Put base + reduce(weights · expand(coarse)) into `out`, without writing the fine image."""
    height, width = weights.shape
    spare, recent = spare_row(weights), aligned_rows(4, whole_lines(width), weights)
    for y in range(max(top - 1, 0), min(bottom + 1, height)):
        expand_down(coarse, y, 0, width, spare)
        for x in range(0, width, LANES):
            store(recent[y % 4], x, load_within(weights[y], x) * expanded(spare, x))
        if y > top and (y % 2 == 0 or y == height - 1):
            row, own = out[(y - 1) // 2], base[(y - 1) // 2]
            reduce_row(recent, height, (y - 1) // 2, spare, row)
            for x in range(0, row.size, LANES):
                store_within(row, x, load_within(row, x) + load_within(own, x))
