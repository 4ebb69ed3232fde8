"""This module tells a mosaic's backgrounds from its wide emission, by the overlaps of its pointings.

A pointing alone must take all that is smooth for background. Here each is compared with its neighbours, in a
window of bounded size. The plane by which it differs from them is taken off it. Where they differ by more
than planes, or the overlaps tell too little, the pilot fit measures it alone. If that loses emission which is
much stronger than the backgrounds, they are taken for planes after all.

Keeping the surface in the noise's spectrum would be the same model. But the fit would then need thousands of
iterations for emission that is wider than a pointing.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain, combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ....core.box import Box
from ....core.frame import Array, Frame
from ....core.tiling import ParallelMap
from ....imaging.sample import richest_window, strips
from ....model.frame_model import read_planes
from ....model.optics import Optics
from ....model.scales import LEVELS
from ....model.surface import FINE, KINDS, LEVEL, TILT, WIDE, Surface
from ....model.tuning import TUNING
from ....options.settings import Settings
from .first_guess import first_guess
from .reml import BackgroundEstimate, CoarseSamples, estimate_background, smooth_parts, smoothing_area

_MOST_FRAMES = 10
"""A window holds at most this many frames. With the number of their samples, this bounds a task."""


class Overlaps(NamedTuple):
    """This is what the overlaps show of the frames' backgrounds. Frames are known by their numbers."""

    surfaces: dict[int, Surface]
    """These frames have no background but a plane."""
    rough: dict[int, Surface]
    """These have more, and would have this plane taken off if the rest were left to the sky."""
    windows: list[list[int]]
    """These frames were compared with each other."""
    plane_power: float
    """The levels and tilts of the backgrounds have this mean square, in a typical window."""

    def show_lost_emission(self, unfitted: Mapping[int, float]) -> bool:
        """Return whether the rough frames' pilot fits have taken far more for background than there is.

        `unfitted` is the mean square of the plane that each pilot fit has left. Whatever the overlaps rule
        out is wide emission. The fit finds that only under flat backgrounds, whose roughness then becomes
        a false glow, so the emission must be the larger error. All frames are treated alike, since a mixture
        is worse than either choice.
        """
        if not self.rough:
            return False
        typical = np.median([np.mean([unfitted[k] for k in window]) for window in self.windows])
        return bool(self.plane_power < TUNING.flat_share * typical)


def compare_overlaps(
    frames: Sequence[Frame],
    optics: Sequence[Optics],
    settings: Settings,
    parallel_map: ParallelMap,
) -> Overlaps:
    """Compare each frame with its neighbours, and return what that shows of their backgrounds."""
    sides = np.sqrt([frame.box.area for frame in frames])
    side = float(np.quantile(sides, 0.25))
    spacing = max(side / TUNING.samples_per_side, TUNING.least_sample_spacing)
    numbers = np.flatnonzero(sides < 2 * side).tolist()
    draw = partial(_coarse_samples, spacing=spacing, settings=settings)
    drawn = zip(numbers, parallel_map(draw, [(frames[k], optics[k]) for k in numbers]), strict=True)
    samples = {k: each for k, each in drawn if each.noise and len(each.values) > 2 * len(KINDS)}
    groups = _groups(samples, side)
    if not groups:
        return Overlaps({}, {}, [], math.inf)
    common = _common_level(list(samples.values()))
    in_window = partial(_compare, side=side, common=common)
    found = parallel_map(in_window, [[samples[k] for k in group] for group in groups])
    # A frame at the mosaic's edge has few neighbours, but may lie in a window that has enough.
    in_flat_windows = {k for group, each in zip(groups, found, strict=True) if each.flat for k in group}
    flat = BackgroundEstimate(False, np.zeros(len(KINDS)))
    powers = [each.plane_power * samples[group[0]].noise for group, each in zip(groups, found, strict=True)]
    overlaps = Overlaps({}, {}, groups, float(np.median(powers)))
    for (number, *_), own in zip(groups, found, strict=True):
        chosen = flat if number in in_flat_windows and not (own.flat or own.differ) else own
        surface = _surface(chosen, samples[number], common)
        if surface:
            (overlaps.surfaces if chosen.is_plane else overlaps.rough)[number] = surface
    return overlaps


def _common_level(samples: Sequence[CoarseSamples]) -> float:
    """Return the level that all frames share, or 0 if it is not significant.

    Overlaps may not show such a level, but a chopped sky has a mean of about zero.

    In a bowl of emission all levels are low, so the mean must also stand out from the frames' wide structure.
    """
    parts = np.array([(smooth_parts(each) @ each.values)[KINDS < FINE] for each in samples])
    mean = float(parts[:, 0].mean())
    parts[:, 0] -= mean
    error = float(np.linalg.norm(parts)) / len(parts)
    return mean if abs(mean) > TUNING.match_significance * error else 0.0


def _groups(samples: Mapping[int, CoarseSamples], side: float) -> list[list[int]]:
    """Return a list of numbers for each frame that has neighbours: its own, and then the nearest others.

    Frames with nearly the same place and beams would agree on a background that is fixed to the detector.
    So only one of those is taken.
    """
    numbers = list(samples)
    groups = []
    centres = np.array([each.places.mean(axis=1) for each in samples.values()])

    def alike(a: int, b: int) -> bool:
        if math.dist(centres[a], centres[b]) > side / 4:
            return False
        first, second = (np.array(samples[numbers[k]].beams)[:, :2] for k in (a, b))
        apart = np.linalg.norm(first[:, None] - second, axis=2).min(axis=1).max()
        return bool(apart <= np.abs(first - first[0]).max() / 4)

    for own, centre in enumerate(centres):
        distances = np.linalg.norm(centres - centre, axis=1)
        group = [own]
        near = np.flatnonzero(distances < TUNING.neighbour_reach * side)
        for other in near[np.argsort(distances[near], kind="stable")].tolist():
            if len(group) < _MOST_FRAMES and not any(alike(other, k) for k in group):
                group.append(other)
        if len(group) > 1:
            groups.append([numbers[k] for k in group])
    return groups


def _compare(group: Sequence[CoarseSamples], side: float, common: float) -> BackgroundEstimate:
    """Estimate the first frame's background in a window around it, in units of its noise."""
    x, y = np.rint(group[0].places.mean(axis=1)).astype(int).tolist()
    window = Box(y, y, x, x).grown((round(side * TUNING.window_reach),) * 2)
    return estimate_background([each.rescaled(common, group[0].noise ** 0.5) for each in group], window)


def _surface(found: BackgroundEstimate, own: CoarseSamples, common: float) -> Surface | None:
    """Return the plane of an estimated background in the data's unit, or None if it is unknown."""
    if found.coefficients is None:
        return None
    coefficients = found.coefficients[KINDS < WIDE] * own.noise**0.5
    coefficients[0] += common
    left, taken = (own.noise * each for each in _spectra(found))
    return Surface(own.box, coefficients, tuple(left.tolist()), tuple(taken.tolist()))


def _spectra(found: BackgroundEstimate) -> tuple[Array, Array]:
    """Return the variance that the background adds to each band without its plane, and what that adds."""
    left = np.full(LEVELS, found.noise_factor - 1.0)
    taken = np.zeros(LEVELS)
    plane_error = found.error_variance * TUNING.plane_error_area if found.is_plane else 0.0
    left[-1] += plane_error
    planes = (found.variances[LEVEL] + 2 * found.variances[TILT]) * 2 * np.pi * 4.0 ** (LEVELS - 1)
    taken[-1] = max(planes - plane_error, 0)
    return left, taken


def _coarse_samples(pair: tuple[Frame, Optics], spacing: float, settings: Settings) -> CoarseSamples:
    """Reduce a frame to smoothed samples that lie `spacing` pixels apart."""
    frame, optics = pair
    model = first_guess(frame, optics, richest_window(frame), settings)
    box = frame.box
    # These become the smoothed products of each pair of 1, the coordinates u and v, and the data f.
    sums = np.zeros(())
    across, x = _kernels(box.left, box.right, spacing)
    down, y = _kernels(box.top, box.bottom, spacing)
    for strip in strips(box):
        data, weights = read_planes(frame, model, strip, 1.0, settings.despike is not False, "f8")
        rows = strip.within(box).slices[0]
        seen = np.isfinite(data)
        data = np.where(seen, data, 0)
        u, v = seen * x, seen * y[rows, None]
        products = (a * b for a, b in combinations_with_replacement((seen, u, v, data), 2))
        planes = chain(products, [seen / np.where(weights > 0, weights, 1)])
        sums = sums + np.array([down[:, rows] @ plane @ across.T for plane in planes])
    kept = sums[0] > TUNING.least_sample_cover
    cover = sums[0][kept]
    u, v, values, uu, uv, uf, vv, vf, ff, spread = sums[1:, kept] / cover
    uu, uv, uf, vv, vf = uu - u * u, uv - u * v, uf - u * values, vv - v * v, vf - v * values
    # A slope is no detail, since each value is placed at its centroid.
    sloping = (vv * uf**2 - 2 * uv * uf * vf + uu * vf**2) / (uu * vv - uv**2)
    noise = model.noise**2
    detail = np.maximum(ff - values**2 - sloping - noise * spread, 0)
    errors = (TUNING.sample_error**2 + (TUNING.sample_edge_error * (1 - cover)) ** 2) * detail
    errors += noise * np.maximum(spread / cover - 1, 0) / smoothing_area(spacing)
    return CoarseSamples(
        box, tuple(optics.beams), spacing, noise, np.array([u, v]), values + model.level, errors
    )


def _kernels(start: int, end: int, spacing: float) -> tuple[Array, Array]:
    """Return a Gaussian of unit sum for each sample along one axis, and the pixels' coordinates."""
    pixels = np.arange(start, end)
    count = int((end - start) / spacing)
    sigma = TUNING.sample_width * spacing
    centres = pixels.mean() + spacing * (np.arange(count) - (count - 1) / 2)
    return np.exp(-(((pixels - centres[:, None]) / sigma) ** 2) / 2) / (sigma * (2 * np.pi) ** 0.5), pixels
