"""This module measures each frame's offset and gain, by comparing frames where they overlap.

Frames with one pattern show the same image. With different patterns, each is chopped once more by the
other's, which makes them the same because the operators commute. So no sky is needed. The pairs are then
reconciled by least squares, which keeps the frames' mean position and flux scale.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ....core.beams import Beam, BeamPattern, Offset
from ....core.box import Box
from ....core.frame import Array, Frame
from ....core.limits import MAX_OFFSET
from ....core.tiling import ParallelMap
from ....imaging.holes import read_patched
from ....imaging.peaks import cross_correlation, highest_pixel
from ....imaging.robust import std_about_zero
from ....imaging.sample import WINDOW, richest_window
from ....kernels.filters import TAPS
from ....kernels.smooth import blur
from ....model.optics import BeamOperator, Optics, derivatives, shifted
from ....model.tuning import TUNING

_PARTNERS = 4
"""Each frame is compared with at most this many others."""
_LEAST_SIDE = 2 * MAX_OFFSET
"""Frames are compared only if their overlap is this many pixels wide and high."""
_STEPS = 3
"""An offset is refined by this many steps of Gauss–Newton, each of at most a pixel."""


class _FrameDifference(NamedTuple):
    """A second frame differs from a first by these values: dx, dy and the logarithm of the gain."""

    values: Array
    errors: Array


def match_frames(frames: Sequence[Frame], parallel_map: ParallelMap) -> list[Optics]:
    """Return each frame's ideal optics, with its offset and gain if the frames differ significantly."""
    pairs = _pairs(frames)
    compared = parallel_map(
        partial(_compare, TUNING.match_significance), [(frames[a], frames[b]) for a, b in pairs]
    )
    found = {pair: each for pair, each in zip(pairs, compared, strict=True) if each}
    solved = np.zeros((len(frames), 3))
    if found:
        values, errors = (np.array(column) for column in zip(*found.values(), strict=True))
        # Smaller offsets and gains than these are not worth correcting.
        least = np.array([TUNING.least_shift] * 2 + [TUNING.usual_gain / 5])
        clear = (np.abs(values) > np.maximum(TUNING.match_significance * errors, least)).any(axis=0)
        for column in np.flatnonzero([clear[:2].any(), clear[:2].any(), clear[2]]):
            # The floor keeps one very bright overlap from ruling all the others.
            spread = np.hypot(errors[:, column], least[column] / 10)
            solved[:, column] = _reconciled(list(found), values[:, column], spread, len(frames))
    solved[:, 2] = np.exp(solved[:, 2])
    rows = (solved.round(3) + 0.0).tolist()
    return [Optics.ideal(f.pattern, (dx, dy), gain) for f, (dx, dy, gain) in zip(frames, rows, strict=True)]


def _pairs(frames: Sequence[Frame]) -> list[tuple[int, int]]:
    """Pair each frame with the few that overlap it most. Among equals, prefer those that follow it."""
    numbers = np.flatnonzero([frame.register for frame in frames])
    top, bottom, left, right = np.array([frames[k].box for k in numbers.tolist()]).reshape(-1, 4).T
    pairs = set()
    for k, number in enumerate(numbers.tolist()):
        rows = np.minimum(bottom, bottom[k]) - np.maximum(top, top[k])
        columns = np.minimum(right, right[k]) - np.maximum(left, left[k])
        others = np.flatnonzero((np.minimum(rows, columns) >= _LEAST_SIDE) & (numbers != number))
        order = np.lexsort(((others - k) % len(numbers), -(rows * columns)[others]))
        pairs |= {(min(number, n), max(number, n)) for n in numbers[others[order[:_PARTNERS]]].tolist()}
    return sorted(pairs)


def _reconciled(pairs: Sequence[tuple[int, int]], values: Array, errors: Array, count: int) -> Array:
    """Return a value for each frame, such that their differences best fit those of the pairs.

    It is the solution of least norm, whose mean over any connected frames is zero.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import lsqr

    places = np.repeat(np.arange(len(pairs)), 2), np.ravel(pairs)
    design = coo_array((np.outer(1 / errors, (-1, 1)).ravel(), places), (len(pairs), count))
    return np.asarray(lsqr(design.tocsr(), values / errors, atol=1e-10, btol=1e-10, iter_lim=20 * count)[0])


def _compare(significance: float, pair: tuple[Frame, Frame]) -> _FrameDifference | None:
    """Return how two frames differ, or None unless both clearly show the same sources."""
    first, second = pair
    window = first.box.overlap(second.box)
    if window.area > 2 * WINDOW**2:
        window = richest_window(first, window)
    # Frames whose throws differ by a tenth of a pixel or more are each chopped by the other's.
    alike = np.abs(np.subtract(*(_steps(frame.pattern) for frame in pair))).max() < 0.1
    a, b = (_detail(f, None if alike else other.pattern, window) for f, other in (pair, pair[::-1]))
    unit = max(np.nanmax(np.abs(each), initial=0) for each in (a, b))
    if not unit:
        return None
    a, b = (a / unit).astype(np.float32), (b / unit).astype(np.float32)
    offset = _correlation_peak(a, b, significance)
    if offset is None:
        return None
    values, errors = np.array([*offset, 0.0]), np.zeros(3)
    for _ in range(_STEPS):
        dx, dy = (values[:2] / 2).tolist()
        gain = float(np.exp(values[2] / 2))
        halfway = shifted(a, Beam(dx, dy, gain)), shifted(b, Beam(-dx, -dy, 1 / gain))
        step = _regress(*halfway, significance)
        if step is None:
            return None
        values = values + np.clip(step.values, -1, 1)
        errors = step.errors
    return _FrameDifference(values, errors)


def _steps(pattern: BeamPattern) -> Array:
    return np.array([*pattern.chop, *(pattern.nod or (0, 0))])


def _detail(frame: Frame, pattern: BeamPattern | None, window: Box) -> Array:
    """Return the frame on the scale of stars, with NaN near holes. Chop it again by any `pattern`.

    Single pixels, which are mostly noise, are smoothed away, and the background is subtracted.
    """
    if pattern is None:
        image = read_patched(frame, window, np.float64)
    else:
        around = window.grown(pattern.reach).grown((TAPS, TAPS))
        again = BeamOperator(Optics.ideal(pattern), "float64")
        image = again.apply(read_patched(frame, around, np.float64), window.within(around))
    image = blur(image, 1, 1)
    return image - blur(image, 2, 4)


def _correlation_peak(a: Array, b: Array, significance: float) -> Offset | None:
    """Return the whole offset of b from a at which they correlate significantly, if there is one."""
    correlation, rms = cross_correlation(b, a, MAX_OFFSET)
    x, y = highest_pixel(correlation)
    if correlation[y, x] <= significance * rms or {x, y} & {0, 2 * MAX_OFFSET}:
        return None
    return float(x - MAX_OFFSET), float(y - MAX_OFFSET)


def _regress(a: Array, b: Array, significance: float) -> _FrameDifference | None:
    """Take one Gauss–Newton step towards the difference of b from a, on the bright pixels.

    A blur is fitted too, or a change of seeing would pass for a gain.
    """
    mean, difference = (a + b) / 2, b - a
    design = derivatives(mean)
    usable = np.isfinite(design).all(axis=0)
    if not usable.any():
        return None
    power = blur(np.nan_to_num(mean) ** 2, 1, 2)
    bright = usable & (power > (significance * std_about_zero(difference[usable]) / 2) ** 2)
    if np.count_nonzero(bright) < TUNING.correlated_pixels:
        return None
    columns, target = design[:, bright].astype(np.float64), difference[bright]
    inverse = np.linalg.pinv(columns @ columns.T, hermitian=True)
    step = inverse @ columns @ target
    scatter = np.mean((target - step @ columns) ** 2)
    if scatter > np.mean(mean[bright] ** 2):
        return None
    return _FrameDifference(
        step[:3], np.sqrt(np.abs(np.diag(inverse)[:3]) * scatter * TUNING.correlated_pixels)
    )
