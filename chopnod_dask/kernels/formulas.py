"""Formulas on each pixel that the joint fit uses in every round, in one pass where NumPy takes several."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.frame import Array
from .jit import row_kernel
from .team import share_rows

UNSEEN = 1e-20
"""A component with no more curvature than this is seen by no beam."""


def residual_of(data: Array, model: Array) -> Array:
    """Their difference, which is 0 in holes."""
    return _evaluated(_residual, data, model)


def step_length(curvature: Array, factor: float) -> Array:
    """The factor over the curvature; 0 for a component that is unseen."""
    return _evaluated(_step_length, curvature, factor)


def released_rate(root: Array, nearby: Array, release: float, floor: float, threshold: float) -> Array:
    """threshold · root · (1 / (1 + nearby · root / release) + floor)."""
    return _evaluated(_released_rate, root, nearby, 1 / release, floor, threshold)


def _evaluated(formula: Callable[..., None], *arguments: Any) -> Array:
    """Images and numbers take the type of the first image."""
    out = np.empty(arguments[0].shape, arguments[0].dtype)
    typed = (
        np.ascontiguousarray(each, out.dtype) if np.ndim(each) else out.dtype.type(each) for each in arguments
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
    root: Array,
    nearby: Array,
    slope: float,
    floor: float,
    threshold: float,
    out: Array,
) -> None:
    one = out.dtype.type(1)
    for y in range(np.uint64(top), np.uint64(bottom)):
        for x in range(np.uint64(out.shape[1])):
            out[y, x] = threshold * root[y, x] * (one / (one + nearby[y, x] * root[y, x] * slope) + floor)
