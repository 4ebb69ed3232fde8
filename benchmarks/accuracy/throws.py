"""How often a throw taken from the pixels is right, refused or wrong, and what each constant is worth."""

from __future__ import annotations

import csv
import functools
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from astropy.io import fits
from scipy import ndimage

from chopnod_dask.core.beams import BeamPattern
from chopnod_dask.core.frame import Array
from chopnod_dask.measure.throws import constants
from chopnod_dask.measure.throws.comparison import agrees, oriented
from chopnod_dask.measure.throws.search import check_pattern, find_pattern

SIDE = 256
STAR = 1.7
"""The standard deviation of a star's image in pixels, as in FORCAST."""
TUNING, HELD_OUT = 0, 100_000
"""The first seeds of the scenes on which the constants were chosen, and of those that are quoted."""
HELD_OUT_FILES = ("IRAS00259", "G28.37", "G33.92", "G18.67_SOFIA_7.7", "w5", "gc_2mass")


class Case(NamedTuple):
    pixels: Array
    truth: BeamPattern | None = None
    tolerance: float = 2.0


def rough_noise(draws: np.random.Generator, side: int = SIDE) -> Array:
    """Resampled noise of unit scatter on a turned detector, with everything that spoils a real frame."""
    shape = side, side
    y, x = np.indices(shape) - side / 2
    angle = draws.uniform(0, math.pi / 2) * draws.integers(2)
    along, across = x * math.cos(angle) + y * math.sin(angle), y * math.cos(angle) - x * math.sin(angle)
    depth = 0.42 * side - np.maximum(np.abs(along), np.abs(across))

    frame = ndimage.gaussian_filter(draws.standard_normal(shape), draws.uniform(0.3, 0.9))
    frame *= np.where(depth < draws.uniform(4, 25), draws.uniform(1, 4), 1) / frame.std()
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)) + 1 / side
    red = np.fft.irfft2(np.fft.rfft2(draws.standard_normal(shape)) * frequency ** -draws.uniform(1, 2), shape)
    frame += draws.uniform(0, 3) * red / red.std()
    frame += draws.uniform(0, 1) * draws.standard_normal(2 * side)[(across + side).astype(int)]
    frame += (
        draws.uniform(0, 2) * np.sin(2 * math.pi * along / draws.uniform(8, 40)) * np.exp(-depth.clip(0) / 40)
    )
    spots = draws.integers(side, size=(2, draws.integers(60)))
    frame[*spots] += draws.choice((-1, 1), spots.shape[1]) * 10 ** draws.uniform(1, 3, spots.shape[1])
    return np.where(depth > 0, frame, np.nan)


def spots(places: Array, peaks: Array, pattern: BeamPattern | None = None, width: float = STAR) -> Array:
    """Gaussians at rows of (x, y), with the beams of a pattern. `peaks` are those of the positive beam."""
    beams = pattern.beams if pattern else [(0, 0, 1)]
    image = np.zeros((SIDE, SIDE))
    for dx, dy, weight in beams:
        x, y = (
            np.exp(-(((np.arange(SIDE) - at[:, None]) / width) ** 2) / 2)
            for at in (np.add(places, (dx, dy))).T
        )
        image += weight / beams[0][2] * (y.T * peaks) @ x
    return image


def _throw(draws: np.random.Generator, shortest: float, longest: float) -> tuple[float, float]:
    length, angle = draws.uniform(shortest, longest), draws.uniform(0, 2 * math.pi)
    return length * math.cos(angle), length * math.sin(angle)


def blank(draws: np.random.Generator) -> Case:
    return Case(rough_noise(draws))


def beamless(draws: np.random.Generator) -> Case:
    """Up to 30 stars and a few extended sources whose beams all fall off the frame."""
    frame = rough_noise(draws)
    for count, width in (draws.integers(1, 31), STAR), (draws.integers(4), draws.uniform(3, 12)):
        frame += spots(draws.uniform(0, SIDE, (count, 2)), 10 ** draws.uniform(0, 3, count), width=width)
    return Case(frame)


def strays(draws: np.random.Generator) -> Case:
    """The same with up to three lone negative beams, of sources off the frame."""
    count = draws.integers(1, 4)
    return Case(
        beamless(draws).pixels - spots(draws.uniform(0, SIDE, (count, 2)), 10 ** draws.uniform(0, 2.5, count))
    )


def stars(
    draws: np.random.Generator, peak: float, number: int = 1, beams: int = 3, noise: Array | None = None
) -> Case:
    """Stars with all their beams on the frame. `peak` is in units of one pixel's noise."""
    dx, dy = chop = _throw(draws, 20, 50)
    pattern = BeamPattern(chop, {2: None, 3: (-dx, -dy), 4: (dy, -dx)}[beams])
    places = SIDE / 2 + draws.uniform(-1, 1, (number, 2)) * (10 if number == 1 else 40)
    return Case(
        (rough_noise(draws) if noise is None else noise) + spots(places, np.full(number, peak), pattern),
        pattern,
    )


def one_beam_off(draws: np.random.Generator, number: int) -> Case:
    """Bright stars on one side of the frame, so that only the inner negative beam is seen."""
    throw = np.array(_throw(draws, 110, 120))
    places = SIDE / 2 + 0.55 * throw + draws.uniform(-20, 20, (number, 2))
    pattern = BeamPattern.parallel((throw[0], throw[1]))
    return Case(rough_noise(draws) + spots(places, 10 ** draws.uniform(1.3, 2.5, number), pattern), pattern)


def parallelogram(draws: np.random.Generator) -> Case:
    """Two similar stars on opposite sides, whose outer beams are off the frame. They look like four."""
    throw = np.array(_throw(draws, 110, 120))
    places = SIDE / 2 + np.outer((1, -1), 0.4 * throw + draws.uniform(0.2, 0.4) * throw[::-1] * (1, -1))
    pattern = BeamPattern.parallel((throw[0], throw[1]))
    peaks = 10 ** draws.uniform(1.3, 2.5) * draws.uniform(0.7, 1.4, 2)
    return Case(rough_noise(draws) + spots(places, peaks, pattern), pattern)


def nebula(draws: np.random.Generator) -> Case:
    """A few overlapping clumps, whose negative beams are blurred, dimmed and not quite opposite."""
    count, throw = draws.integers(1, 6), _throw(draws, 70, 100)
    widths, peak = draws.uniform(2, 9, count), 10 ** draws.uniform(1, 2.5)
    sky = sum(
        spots(draws.normal(SIDE / 2, 8, (1, 2)), draws.uniform(0.3, 1, 1) * peak, width=w) for w in widths
    )
    frame = rough_noise(draws) + sky
    for sign in 1, -1:
        beam = ndimage.shift(sky, sign * np.array(throw[::-1]) + draws.normal(0, 0.8, 2), order=1)
        frame -= draws.uniform(0.4, 0.5) * ndimage.gaussian_filter(beam, draws.uniform(0, 1.5, 2))
    return Case(frame, BeamPattern.parallel(throw), 3)


def crowded(draws: np.random.Generator) -> Case:
    count, pattern = int(10 ** draws.uniform(2, 3.5)), BeamPattern.parallel(_throw(draws, 12, 60))
    places = draws.uniform(-60, SIDE + 60, (count, 2))
    return Case(rough_noise(draws) + spots(places, 10 * (1 + draws.pareto(1.5, count)), pattern), pattern)


def filled(draws: np.random.Generator) -> Case:
    """Clouds everywhere, which may well be wider than the throw."""
    sky = ndimage.gaussian_filter(draws.standard_normal((SIDE + 80,) * 2), draws.uniform(2, 10))
    return _observe(np.maximum(sky / sky.std(), draws.choice((-9, 0, 1))), _throw(draws, 4, 40), draws)


def _observe(sky: Array, throw: tuple[float, float], draws: np.random.Generator) -> Case:
    first, second = (ndimage.shift(sky, (k * throw[1], k * throw[0]), mode="nearest") for k in (1, -1))
    frame = (2 * sky - first - second)[40:-40, 40:-40]
    return Case(frame + draws.normal(0, 0.02, frame.shape), BeamPattern.parallel(throw))


def _seeded(scene: Callable[..., Case], first: int, count: int, **details: object) -> Iterator[Case]:
    return (scene(np.random.default_rng(seed), **details) for seed in range(first, first + count))


def verdict(case: Case) -> str:
    """Whether the search's answer is "right", "refused" or "wrong"."""
    detection = find_pattern(case.pixels)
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
        if case.truth and (detection := check_pattern(case.pixels, case.truth)):
            counts["warned"] += not agrees(case.truth, detection)
    return counts


def _simulated(first: int, count: int) -> dict[str, Iterable[Case]]:
    some = functools.partial(_seeded, first=first, count=count)
    return {
        "no beams: rough noise": some(blank, count=10 * count),
        "no beams: with sources": some(beamless, count=10 * count),
        "no beams: with sources and lone negative beams": some(strays, count=4 * count),
        **{f"one star, peak {peak} σ": some(stars, peak=peak) for peak in (5, 10, 15, 20, 30)},
        **{f"eight stars, peak {peak} σ": some(stars, peak=peak, number=8) for peak in (3, 5, 7)},
        **{
            f"{beams} beams of one star, peak {peak} σ": some(stars, peak=peak, beams=beams)
            for beams, peak in ((4, 10), (2, 30), (2, 100))
        },
        "one beam off the frame, one star": some(one_beam_off, number=1),
        "one beam off the frame, three stars": some(one_beam_off, number=3),
        "one beam off the frame, two stars in a parallelogram": some(parallelogram),
        "nebulae with imperfect beams": some(nebula),
        "crowded fields": some(crowded),
        "filled fields": some(filled, count=2 * count),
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
        yield _observe(sky / np.percentile(sky, 99.5), _throw(draws, 4, 40), draws)


def _injected(frame: Array, peak: float, count: int) -> Iterator[Case]:
    frame = _middle(frame, SIDE)
    # Differences over three pixels pass over the resampling, and under most of the background.
    sigma = 1.4826 * np.nanmedian(np.abs(frame[3:] - frame[:-3])) / math.sqrt(2)
    return _seeded(stars, 0, count, peak=peak, noise=frame / sigma)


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
