"""Averaging the repeats of a raw observation into one chop-nod difference and its variance."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy

from ...core.box import Box
from ...core.errors import InputError
from ...core.frame import Array
from ...core.problems import Problem, abridged, doubtful
from ...imaging.cosmic_rays import find_hits
from ...imaging.filters import gaussian_mean
from ...imaging.noise import pixel_noise
from ...imaging.robust import median, robust_std
from ...imaging.scatter import RunningMean, RunningScatter
from ...imaging.translation import bounding_box, translated
from ...io.files import replacing
from ...io.headers import Keywords
from ...io.images import Image
from ...io.pixels import FitsImage
from ...options.reading import ReadOptions
from ..rotation import rotation_warning, turn_between
from .repeats import NodPair, Run, align

_SOURCE = 5.0
"""The height in σ of the smoothed difference above which the nods are moved separately."""
_WINGS = 3
"""Pixels around that which move with it."""
_ROUGH = 2.0
"""Where a source is this many times the offset's roughness, moving both does as much harm as good."""
_SURROUND = 9
"""The σ, in pixels, over which the offset is interpolated under a source."""


class Stack(NamedTuple):
    """The difference image that the repeats of a raw observation make."""

    image: Image
    repeats: dict[str, Any] | None = None
    """The record of the averaging, for reports. It is None for a file that held a finished difference."""


def stack(
    name: str,
    pairs: Sequence[NodPair],
    keywords: Keywords,
    options: ReadOptions,
    scratch: Path,
    warnings: Iterable[Problem] = (),
) -> Stack:
    """Return the mean of the repeats, with its variance if there are several. Few are in memory at once."""
    pairs = [pair for pair in pairs if pair.cycles]
    runs = [Run(pair, pair.cycles) for pair in pairs]
    notes = list[Problem]()
    if options.register and pairs:
        parallel = options.nod_arcsec is None and not any(isinstance(nod, tuple) for nod in options.nod or ())
        runs, notes = align(pairs, parallel)
    used = [run for run in runs if not run.fault]
    mean, variance, hits, turn = _average(name, used, options.register)
    if turn:
        notes.append(rotation_warning(turn))
    image = Image(name, staged(mean, scratch), keywords, problems=(*warnings, *notes, *_left_out(runs)))
    moved = used if any(run.shifts.any() for run in used) else []
    repeats = {
        "count": _count(runs),
        "used": _count(used),
        "shifts": [_located(run) | {"shift": (run.shifts.round(2) + 0.0).tolist()} for run in moved],
        "left_out": [_located(run) | {"reason": run.fault} for run in runs if run.fault],
        "cosmic_ray_pixels": hits,
    }
    return Stack(image if variance is None else image.with_errors(staged(variance, scratch)), repeats)


def _count(runs: list[Run]) -> int:
    return sum(len(run.cycles) for run in runs)


def _located(run: Run) -> dict[str, Any]:
    return {"nods": run.pair.name, "cycles": [int(cycle) + 1 for cycle in run.cycles]}


def _average(name: str, runs: list[Run], reject: bool) -> tuple[Array, Array | None, int, float | None]:
    """Return the mean, its variance, the pixels left out as cosmic rays, and the degrees of any rotation.

    The mean is infinite where a repeat was saturated.
    """
    running = RunningScatter()
    hits = 0
    previous = None
    count = _count(runs)
    levels = list[float]()
    saturated = np.zeros((), bool)
    early, late = RunningMean(), RunningMean()
    if reject and count > 1:
        # The first repeat is compared with the last, and each other with the one before it.
        previous = runs[-1].pair.read(runs[-1].cycles[-1]).sum(axis=0), _shift(runs[-1])
    for run in runs:
        shift = _shift(run)
        apart = run.shifts[0] - run.shifts.mean(axis=0)
        sources = _NodSources.of(run.pair.mean(run.cycles), apart) if apart.any() else None
        for cycle in run.cycles:
            nods, railed = run.pair.read_marked(cycle)
            if railed.any():
                saturated = saturated | (translated(railed * 1.0, (round(shift[0]), round(shift[1]))) > 0)
            if previous:
                image = nods.sum(axis=0)
                dx, dy = np.rint(previous[1] - shift)
                rows, columns = find_hits(image, translated(previous[0], (dx, dy)))
                nods[:, rows, columns] = np.nan
                hits += len(rows)
                previous = (image, shift)
            image = sources.joined(nods) if sources else nods.sum(axis=0)
            # The sky's level changes between repeats, and would mark every pixel that one of them lacks.
            levels.append(median(image))
            image = translated(image - levels[-1], (shift[0], shift[1]))
            running.add(image)
            # The first and the last third of the repeats show whether the field rotates.
            if min(len(levels) - 1, count - len(levels)) < count / 3:
                (early if len(levels) <= count / 2 else late).add(image)
    if not running.count.any():
        raise InputError(f"{name}: holds no complete chop-nod cycle with data", code="no-data")
    turn = turn_between(early.mean, late.mean) if early.count.any() and late.count.any() else None
    mean = np.where(saturated, np.inf, running.mean + sum(levels) / count)
    return mean, running.variance(), hits, turn


def _shift(run: Run) -> Array:
    return np.asarray(run.shifts.mean(axis=0) - run.pair.jitter)


def _left_out(runs: list[Run]) -> list[Problem]:
    warnings = []
    total = _count(runs)
    for fault in dict.fromkeys(run.fault for run in runs if run.fault):
        spoilt = [run for run in runs if run.fault == fault]
        names = dict.fromkeys(run.pair.name for run in spoilt)
        count = _count(spoilt)
        cause = f"left out {count} of its {total} repeats for {fault} ({abridged(names, 3, '; ')})"
        remedy = "--no-register keeps them"
        warnings.append(doubtful("repeats-left-out", cause, remedy, count=count, total=total))
    return warnings


def staged(image: Array, scratch: Path) -> FitsImage:
    """Write an image to the scratch folder, so that workers are sent a path and not the pixels."""
    data = image.astype(">f8").tobytes()
    path = scratch.absolute() / "inputs" / f"{hashlib.sha256(data).hexdigest()[:24]}.raw"
    with replacing(path) as draft:
        draft.write_bytes(data)
    return FitsImage(path, 0, image.shape, ">f8")


class _NodSources(NamedTuple):
    """Where two nods have bright sources. The nods are planes of one array, and their sum is f."""

    box: Box
    weight: Array
    """Over the box: 1 on sources that outshine the offset's fine structure, falling to 0 around them."""
    offset: Array
    """Nod A's radiative offset over the box, interpolated under the sources. Nod B's is the opposite."""
    shift: Array
    """The (dx, dy) by which to move nod A's sources. Nod B's move the opposite way."""

    @classmethod
    def of(cls, nods: Array, shift: Array) -> _NodSources | None:
        difference = nods[0] + nods[1]
        offset = (nods[0] - nods[1]) / 2
        seen = np.isfinite(difference)
        smooth = gaussian_mean(np.nan_to_num(difference - median(difference)), seen, 1.5, truncate=4)
        # Noise gives the offset a quarter of the difference's variance. The rest is its own roughness.
        roughness = math.sqrt(max(pixel_noise(offset) ** 2 - pixel_noise(difference) ** 2 / 4, 0))
        bright = seen & (np.abs(smooth) > max(_SOURCE * robust_std(smooth[seen]), roughness))
        if not bright.any():
            return None
        margin = _WINGS + 2 * _SURROUND + math.ceil(np.abs(shift).max())
        box = bounding_box(bright).grown((margin, margin)).overlap(Box.of(seen.shape))
        smooth, offset, seen, bright = (each[box.slices] for each in (smooth, offset, seen, bright))
        near = scipy.ndimage.maximum_filter(bright, 2 * _WINGS + 1)
        weight = scipy.ndimage.gaussian_filter(near.astype(float), 1)
        if roughness:
            weight *= smooth**2 / (smooth**2 + (_ROUGH * roughness) ** 2)
        level = median(offset)
        under = gaussian_mean(np.nan_to_num(offset - level), seen & ~near, _SURROUND, truncate=4)
        return cls(box, weight, under + level, shift)

    def joined(self, nods: Array) -> Array:
        """Return the sum of two nods, with their sources moved. Flux is kept, whatever the weight."""
        image: Array = nods.sum(axis=0)
        for nod, sign in zip(nods, (1, -1), strict=True):
            sky = nod[self.box.slices] - sign * self.offset
            # The level of the sky changes from one cycle to the next.
            sky -= median(sky[self.weight == 0])
            sources = np.where(self.weight > 0, sky * self.weight, 0)
            moved = translated(sources, (sign * self.shift[0], sign * self.shift[1]))
            # Nothing is known of a source that moves in over an edge.
            image[self.box.slices] += np.where(np.isnan(moved) & (self.weight == 0), 0, moved) - sources
        return image
