"""How often a throw taken from the pixels is right, refused or wrong, and what each constant is worth."""

from __future__ import annotations

import csv
import functools
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from unittest import mock

import numpy as np
from astropy.io import fits

from chopnod_dask.core.beams import BeamPattern
from chopnod_dask.core.frame import Array
from chopnod_dask.frames.throws import constants
from chopnod_dask.frames.throws.detection import agrees, oriented
from chopnod_dask.frames.throws.search import BeamSearch

from . import throw_scenes as scenes
from .throw_scenes import SIDE, Case

TUNING, HELD_OUT = 0, 200_000
"""The first seeds of the scenes on which the constants were chosen, and of those that are quoted."""
HELD_OUT_FILES = ("IRAS00259", "G28.37", "G33.92", "G18.67_SOFIA_7.7", "w5", "gc_2mass")


def _seeded(scene: Callable[..., Case], first: int, count: int, **details: object) -> Iterator[Case]:
    return (scene(np.random.default_rng(seed), **details) for seed in range(first, first + count))


def verdict(case: Case) -> str:
    """Whether the search's answer is "right", "refused" or "wrong"."""
    detection = BeamSearch(case.pixels).find()
    if detection is None:
        return "refused"
    if case.truth is None or detection.inverted or len(detection.pattern.beams) != len(case.truth.beams):
        return "wrong"
    seen = oriented(detection.pattern, case.truth)
    misses = math.dist(seen.chop, case.truth.chop), math.dist(seen.nod or (0, 0), case.truth.nod or (0, 0))
    return "right" if max(misses) <= case.tolerance else "wrong"


def _tally(cases: Iterable[Case]) -> Counter[str]:
    """The verdicts, and how often the true pattern would draw a warning if it were stated."""
    counts: Counter[str] = Counter()
    for case in cases:
        counts[verdict(case)] += 1
        if case.truth and (detection := BeamSearch(case.pixels).find(case.truth)):
            counts["warned"] += not agrees(case.truth, detection)
    return counts


def _simulated(first: int, count: int) -> dict[str, Iterable[Case]]:
    some = functools.partial(_seeded, first=first, count=count)
    return {
        "no beams: rough noise": some(scenes.blank, count=10 * count),
        "no beams: with sources": some(scenes.beamless, count=10 * count),
        "no beams: with sources and lone negative beams": some(scenes.strays, count=4 * count),
        **{f"one star, peak {peak} σ": some(scenes.stars, peak=peak) for peak in (5, 10, 15, 20, 30)},
        **{f"eight stars, peak {peak} σ": some(scenes.stars, peak=peak, number=8) for peak in (3, 5, 7)},
        **{
            f"{beams} beams of one star, peak {peak} σ": some(scenes.stars, peak=peak, beams=beams)
            for beams, peak in ((4, 10), (2, 30), (2, 100))
        },
        "one beam off the frame, one star": some(scenes.one_beam_off, number=1),
        "one beam off the frame, three stars": some(scenes.one_beam_off, number=3),
        "one beam off the frame, two stars in a parallelogram": some(scenes.parallelogram),
        "nebulae with imperfect beams": some(scenes.nebula),
        "crowded fields": some(scenes.crowded),
        "filled fields": some(scenes.filled, count=2 * count),
    }


def _read(path: Path) -> Array:
    """A file's image; of four raw planes, their chop-nod difference."""
    with warnings.catch_warnings(action="ignore"):
        pixels = fits.getdata(path).astype(float)
    if pixels.ndim == 2:
        return pixels
    return np.tensordot((1, -1, -1, 1), pixels, 1) if len(pixels) == 4 else pixels[0]


def _turned(case: Case) -> Iterator[Case]:
    """The frame as it is, flipped, transposed, and both."""
    for flip in 1, -1:
        for order in 1, -1:
            pixels = case.pixels[::flip].T if order < 0 else case.pixels[::flip]
            truth = case.truth and BeamPattern(
                *((dx, flip * dy)[::order] for dx, dy in (case.truth.chop, case.truth.nod))
            )
            yield Case(pixels, truth, case.tolerance)


def _cut_outs(case: Case, count: int) -> Iterator[Case]:
    """With up to three tenths cut from each side."""
    draws = np.random.default_rng(0)
    for _ in range(count):
        (top, left), (bottom, right) = (draws.uniform(0, 0.3, (2, 2)) * case.pixels.shape).astype(int)
        yield case._replace(pixels=case.pixels[top : -bottom or None, left : -right or None])


def _middle(image: Array, side: int) -> Array:
    top, left = (max(length - side, 0) // 2 for length in image.shape)
    return image[top : top + side, left : left + side]


def _chopped_skies(sky: Array, count: int) -> Iterator[Case]:
    sky = _middle(sky, SIDE + 80)
    sky = np.nan_to_num(np.maximum(sky - np.nanpercentile(sky, 1), 0))
    for draws in map(np.random.default_rng, range(count)):
        yield scenes.observe(sky / np.percentile(sky, 99.5), scenes.random_throw(draws, 4, 40), draws)


def _injected(frame: Array, peak: float, count: int) -> Iterator[Case]:
    frame = _middle(frame, SIDE)
    # Differences over three pixels pass over the resampling, and under most of the background.
    sigma = 1.4826 * np.nanmedian(np.abs(frame[3:] - frame[:-3])) / math.sqrt(2)
    return _seeded(scenes.stars, 0, count, peak=peak, noise=frame / sigma)


def real_cases(data: Path, count: int, *, held_out: bool) -> dict[str, Iterable[Case]]:
    """Groups of cases from a folder of real data, with `count` variations of each file."""

    def chosen(path: Path) -> bool:
        return any(name in path.name for name in HELD_OUT_FILES) == held_out

    def images(folder: str) -> list[Array]:
        return [_read(path) for path in sorted((data / folder).glob("*.fits*")) if chosen(path)]

    truths = {}
    for table, folder in (data / "throws/throws.csv", data), (data / "frames/beams.csv", data / "frames"):
        for row in csv.DictReader(table.read_text().splitlines()):
            if row["dx"]:
                pattern = BeamPattern.parallel((float(row["dx"]), float(row["dy"])))
                truths[folder / row["file"]] = pattern, float(row.get("throw_tolerance", 2))
    beamed = [Case(_read(path), *truth) for path, truth in truths.items() if chosen(path)]
    blanks, skies = images("blank"), images("skies")
    unchopped = [Case(_middle(image, 400)) for image in blanks + images("other") + skies]
    return {
        "real frames with beams, turned four ways": (each for case in beamed for each in _turned(case)),
        "cut-outs of them": (
            each for case in beamed for each in _cut_outs(case._replace(tolerance=5), count)
        ),
        "real images without beams, turned and cut": (
            each
            for case in unchopped
            for turned in _turned(case)
            for each in (turned, *_cut_outs(turned, count // 4))
        ),
        **{
            f"one star on real blank frames, peak {peak} σ": [
                each for frame in blanks for each in _injected(frame, peak, count)
            ]
            for peak in (5, 7, 10)
        },
        "real skies, chopped": (each for sky in skies for each in _chopped_skies(sky, count)),
    }


def _in_words(counts: Counter[str]) -> str:
    return ", ".join(f"{counts[word]} {word}" for word in ("right", "refused", "wrong", "warned"))


def measure(data: Path | None) -> list[tuple[str, str]]:
    """Rows of (scenes, verdicts). "Warned" counts false warnings when the true throw is stated.

    Parameters
    ----------
    data
        A folder of real frames; without one, only simulated scenes are run.
    """
    groups = _simulated(HELD_OUT, 50)
    if data:
        for held_out, label in (True, "held out"), (False, "used in tuning"):
            groups |= {
                f"{what} ({label})": cases for what, cases in real_cases(data, 20, held_out=held_out).items()
            }
    return [(what, _in_words(_tally(cases))) for what, cases in groups.items()]


def sensitivity(data: Path | None = None) -> list[tuple[str, str]]:
    """Rows of (constant, verdicts) on the tuning scenes, with each constant in turn 30% lower and higher."""
    groups = _simulated(TUNING, 8) | (real_cases(data, 8, held_out=False) if data else {})
    cases = [case for group in groups.values() for case in group]
    rows = [("as they are", _in_words(_tally(cases)))]
    for name in filter(str.isupper, vars(constants)):
        for factor in 0.7, 1.3:
            with mock.patch.object(constants, name, factor * getattr(constants, name)):
                rows.append((f"{name} × {factor}", _in_words(_tally(cases))))
    return rows
