"""These kernels evaluate the joint fit's formulas on each pixel, in one pass where NumPy takes several."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.frame import Array
from .jit import kernel, row_kernel
from .pyramid import expand_down, expanded
from .team import share_rows
from .vectors import LANES, load_within, multiply_add, spare_row, store_within

UNSEEN = 1e-20
"""A component with no more curvature than this is seen by no beam."""


def residual_of(data: Array, model: Array) -> Array:
    """Return the data less the model, with 0 where the data are NaN."""
    return _evaluated(_residual, data, model)


def step_length(curvature: Array, factor: float, out: Array) -> None:
    """Put factor / curvature into `out`, or 0 for a component that no beam sees."""
    _evaluated(_step_length, curvature, factor, out=out)


def released_rate(
    information: Array, nearby: Array, release: float, floor: float, threshold: float, out: Array
) -> None:
    """Put the penalty threshold · √I · (1 / (1 + nearby · √I / release) + floor) into `out`."""
    _evaluated(_released_rate, information, nearby, 1 / release, floor, threshold, out=out)


def reweighted(weights: Array, added: Array, factor: Array | float = 1.0) -> Array:
    """Return 1 / (factor / weights + added). Holes keep their weight of 0.

    `added` and `factor` are maps on the next coarser level of the pyramid.
    """
    factors = factor if isinstance(factor, np.ndarray) else np.full_like(added, factor)
    return _evaluated(_reweighted, weights, added, factors)


def add_scaled(total: Array, image: Array, factor: float) -> None:
    """Add factor · image to `total`, in place."""
    share_rows(_add_scaled, total.shape, image, total.dtype.type(factor), total)


def _evaluated(formula: Callable[..., None], *arguments: Any, out: Array | None = None) -> Array:
    """Run a formula's kernel, with all images and numbers converted to the type of the first image."""
    out = np.empty(arguments[0].shape, arguments[0].dtype) if out is None else out
    typed = (
        np.ascontiguousarray(each, out.dtype) if isinstance(each, np.ndarray) else out.dtype.type(each)
        for each in arguments
    )
    share_rows(formula, out.shape, *typed, out)
    return out


@row_kernel
def _residual(top: int, bottom: int, data: Array, model: Array, out: Array) -> None:
    zero = out.dtype.type(0)
    for y in range(np.uint64(top), np.uint64(bottom)):
        for x in range(np.uint64(out.shape[1])):
            value, difference = data[y, x], data[y, x] - model[y, x]
            out[y, x] = difference if value == value else zero


@row_kernel
def _step_length(top: int, bottom: int, curvature: Array, factor: float, out: Array) -> None:
    zero, least = out.dtype.type(0), out.dtype.type(UNSEEN)
    for y in range(np.uint64(top), np.uint64(bottom)):
        for x in range(np.uint64(out.shape[1])):
            out[y, x] = factor / curvature[y, x] if curvature[y, x] > least else zero


@row_kernel
def _released_rate(
    top: int,
    bottom: int,
    information: Array,
    nearby: Array,
    slope: float,
    floor: float,
    threshold: float,
    out: Array,
) -> None:
    one = out.dtype.type(1)
    for y in range(np.uint64(top), np.uint64(bottom)):
        for x in range(np.uint64(out.shape[1])):
            root = np.sqrt(information[y, x])
            out[y, x] = threshold * root * (one / (one + nearby[y, x] * root * slope) + floor)


@kernel
def _reweighted(top: int, bottom: int, weights: Array, added: Array, factors: Array, out: Array) -> None:
    first, second, width = spare_row(added), spare_row(factors), out.shape[1]
    for y in range(top, bottom):
        expand_down(added, y, 0, width, first)
        expand_down(factors, y, 0, width, second)
        for x in range(0, width, LANES):
            own = load_within(weights[y], x)
            store_within(out[y], x, own / multiply_add(own, expanded(first, x), expanded(second, x)))


@row_kernel
def _add_scaled(top: int, bottom: int, image: Array, factor: float, total: Array) -> None:
    for y in range(np.uint64(top), np.uint64(bottom)):
        for x in range(np.uint64(total.shape[1])):
            total[y, x] += factor * image[y, x]
