"""A mosaic's backgrounds, told from its wide emission by the overlaps of its pointings.

A pointing alone must take all that is smooth for background. Here each is compared with its neighbours, in a
window of bounded size. The plane by which it differs from them is taken off it. Where they differ by more
than planes, or the overlaps tell too little, the pilot fit measures it alone.

Keeping the surface in the noise's spectrum would be the same model. But the fit would then need thousands of
iterations for emission that is wider than a pointing.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from ...core.box import Box
from ...core.frame import Array, Frame
from ...measure.scales import LEVELS
from ...measure.tuning import Tuning
from ...options.settings import Settings
from ..base import ParallelMap
from .disagreement import Finding, compare, smooth_parts
from .optics import Optics
from .sketch import Sketch, sketch
from .surface import FINE, KINDS, LEVEL, TILT, WIDE, Surface

_VALUES = 16
"""Along the side of a typical frame's sketch."""
_LEAST_SPACING = 3.0
"""In pixels. Finer detail is not smooth enough to interpolate."""
_MOST_FRAMES = 10
"""In a window. With `_VALUES` and `_REACH`, this bounds a task."""
_REACH = 1.1
"""Of a window from its frame's middle, in frames."""
_NEAR = 1.2
"""How far a neighbour's middle may be, likewise."""


def surfaces_from_overlaps(
    frames: Sequence[Frame],
    optics: Sequence[Optics],
    settings: Settings,
    tuning: Tuning,
    parallel_map: ParallelMap,
) -> dict[int, Surface]:
    """By the number of each frame whose background the overlaps show."""
    sides = np.sqrt([frame.box.area for frame in frames])
    side = float(np.quantile(sides, 0.25))
    spacing, numbers = max(side / _VALUES, _LEAST_SPACING), np.flatnonzero(sides < 2 * side).tolist()
    draw = partial(sketch, spacing=spacing, settings=settings, tuning=tuning)
    drawn = zip(numbers, parallel_map(draw, [(frames[k], optics[k]) for k in numbers]), strict=True)
    sketches = {k: each for k, each in drawn if each.noise and len(each.values) > 2 * len(KINDS)}
    if not (groups := _groups(sketches, side)):
        return {}
    common = _common_level(list(sketches.values()), tuning)
    in_window = partial(_compare, side=side, common=common, tuning=tuning)
    found = parallel_map(in_window, [[sketches[k] for k in group] for group in groups])
    # A frame at the mosaic's edge has few neighbours, but may lie in a window that has enough.
    vouched = {k for group, each in zip(groups, found, strict=True) if each.flat for k in group}
    flat, surfaces = Finding(False, np.zeros(len(KINDS))), {}
    for (number, *_), own in zip(groups, found, strict=True):
        chosen = flat if number in vouched and not (own.flat or own.differ) else own
        if surface := _surface(chosen, sketches[number], common, tuning):
            surfaces[number] = surface
    return surfaces


def _common_level(sketches: Sequence[Sketch], tuning: Tuning) -> float:
    """Overlaps may not show a level that all frames share. But a chopped sky has a mean of about zero.

    In a bowl of emission all levels are low, so the mean must also stand out from the frames' wide structure.
    """
    parts = np.array([(smooth_parts(each) @ each.values)[KINDS < FINE] for each in sketches])
    mean = float(parts[:, 0].mean())
    parts[:, 0] -= mean
    error = float(np.linalg.norm(parts)) / len(parts)
    return mean if abs(mean) > tuning.match_significance * error else 0.0


def _groups(sketches: Mapping[int, Sketch], side: float) -> list[list[int]]:
    """Each frame, and after it the nearest others.

    Frames with nearly the same place and beams would agree on a background that is fixed to the detector.
    So only one of those is taken.
    """
    numbers, groups = list(sketches), []
    centres = np.array([each.places.mean(axis=1) for each in sketches.values()])

    def alike(a: int, b: int) -> bool:
        if math.dist(centres[a], centres[b]) > side / 4:
            return False
        first, second = (np.array(sketches[numbers[k]].beams)[:, :2] for k in (a, b))
        apart = np.linalg.norm(first[:, None] - second, axis=2).min(axis=1).max()
        return bool(apart <= np.abs(first - first[0]).max() / 4)

    for own, centre in enumerate(centres):
        distances, group = np.linalg.norm(centres - centre, axis=1), [own]
        near = np.flatnonzero(distances < _NEAR * side)
        for other in near[np.argsort(distances[near], kind="stable")].tolist():
            if len(group) < _MOST_FRAMES and not any(alike(other, k) for k in group):
                group.append(other)
        if len(group) > 1:
            groups.append([numbers[k] for k in group])
    return groups


def _compare(group: Sequence[Sketch], side: float, common: float, tuning: Tuning) -> Finding:
    """Around the first frame, and in units of its noise."""
    x, y = np.rint(group[0].places.mean(axis=1)).astype(int).tolist()
    window = Box(y, y, x, x).grown((round(side * _REACH),) * 2)
    return compare([each.rescaled(common, group[0].noise ** 0.5) for each in group], window, tuning)


def _surface(found: Finding, own: Sketch, common: float, tuning: Tuning) -> Surface | None:
    if found.coefficients is None:
        return None
    coefficients = found.coefficients[KINDS < WIDE] * own.noise**0.5
    coefficients[0] += common
    left, taken = (own.noise * each for each in _spectra(found, tuning))
    return Surface(own.box, coefficients, tuple(left.tolist()), tuple(taken.tolist()))


def _spectra(found: Finding, tuning: Tuning) -> tuple[Array, Array]:
    """In each band, what the background adds to the noise without its plane, and what that adds."""
    left, taken = np.full(LEVELS, found.rest - 1), np.zeros(LEVELS)
    left[-1] += (doubt := found.doubt * tuning.doubt_area)
    planes = (found.variances[LEVEL] + 2 * found.variances[TILT]) * 2 * np.pi * 4.0 ** (LEVELS - 1)
    taken[-1] = max(planes - doubt, 0)
    return left, taken
