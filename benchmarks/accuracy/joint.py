"""How well the default method does, with no options. Each study yields what it measured, and the figure."""

from __future__ import annotations

import csv
import itertools
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage, stats

from chopnod_dask import photometry, reconstruct
from chopnod_dask.core.beams import Offset
from chopnod_dask.core.frame import Array

from ..harness import THROWS
from . import points, scenes, unchopped
from .coverage import coverage
from .detections import detections
from .mosaics import mosaics, wide_skies
from .mosaics import pulls as mosaic_pulls
from .planets import planets
from .pointings import cut_from, rough
from .scenes import INNER, bells, chopped, flux_at, shift_and_add, smoothed
from .throw_scenes import SIDE, random_throw

Figures = Iterator[tuple[str, float]]

_SETUPS = (
    (THROWS, 0.05, False),
    ([(13, 8)], 0.01, False),
    ([(-9.4, 11.6), (14.3, 5.5)], 0.02, False),
    ([(28.6, 24.2)], 0.02, True),
)
"""Throws, noise, and whether the beams are flawed."""
_RIVALS = (("cg", (3, 6, 12, 25, 40)), ("lavrentiev", (25, 50, 100)), ("landweber", (25, 50, 100)))
_PAPERS_BEST: dict[int, float] = {}
_STAR, _RADIUS, _RING = 1.8, 5.0, (8.0, 12.0)


def whole_skies(skies: Iterable[tuple[str, Array]]) -> Figures:
    """The rms error, less its mean, over that of rivals."""
    over_paper, over_pipeline, draws = [], [], np.random.default_rng(0)
    for (_, sky), (throws, noise, flawed) in itertools.product(skies, _SETUPS):
        clean = (chopped(sky, throw, draws if flawed else None)[INNER] for throw in throws)
        frames = [frame + draws.normal(0, noise, frame.shape) for frame in clean]
        ours = np.std(reconstruct(frames, throws).sky - sky[INNER])
        over_paper.append(ours / _papers_best(frames, throws, sky[INNER]))
        over_pipeline.append(
            ours / np.std(np.mean(list(map(shift_and_add, frames, throws)), axis=0) - sky[INNER])
        )
    yield "error over the paper's best, geometric mean", stats.gmean(over_paper)
    yield "error over the paper's best, worst", max(over_paper)
    yield "error over shift-and-add's, geometric mean", stats.gmean(over_pipeline)


def _papers_best(frames: list[Array], throws: Sequence[Offset], truth: Array) -> float:
    """Remembered, because no constant changes it and a study of sensitivity asks many times."""
    if (key := zlib.crc32(frames[0].tobytes())) not in _PAPERS_BEST:
        _PAPERS_BEST[key] = min(
            np.std(reconstruct(frames, throws, method=method, iterations=count, median=median).sky - truth)
            for method, counts in _RIVALS
            for count, median in itertools.product(counts, (0, 1))
        )
    return _PAPERS_BEST[key]


def backgrounds(blanks: Iterable[Array]) -> Figures:
    """Errors are of the smoothed sky, in units of the smoothed background."""
    empty, short, errors, kept, draws = [], [], [], [], np.random.default_rng(1)
    for number, blank in enumerate(blanks):
        inside, throw = ndimage.binary_erosion(np.isfinite(blank), iterations=12), random_throw(draws, 60, 80)
        y, x = ndimage.center_of_mass(inside)
        # As f/2, so that the positive beam and the background are on one scale.
        frame = 2 * blank / np.std(smoothed(ndimage.median_filter(blank, 3))[inside])
        knots = np.column_stack([draws.normal((x, y), 14, (6, 2)), draws.uniform(300, 1500, 6)])
        nebula = bells(blank.shape, np.array([x, y, 2.5e4]), 22) + bells(blank.shape, knots, 4)
        sky = reconstruct(frame + chopped(nebula, throw, draws), throw).sky
        empty.append(np.std(smoothed(reconstruct(frame, throw).sky)[inside]))
        near = random_throw(np.random.default_rng(number), 20, 47)
        short.append(np.std(smoothed(reconstruct(frame, near).sky)[inside]))
        errors.append(np.std(smoothed(sky - nebula)[inside]))
        kept.append(np.nansum(sky[nebula > 0.2]) / nebula[nebula > 0.2].sum())
    yield "false sky in a blank field", np.mean(empty)
    yield "the same under a short throw", np.mean(short)
    yield "error on a nebula", np.mean(errors)
    yield "share of the nebula's flux in the sky", np.mean(kept)


def faint_stars(blanks: Iterable[Array], repeats: int = 3) -> Figures:
    """Stars of 5 times an aperture's noise, and one of 10 in the negative beam of one of 30."""
    alone, hidden, draws = [], [], np.random.default_rng(2)
    for blank in blanks:
        inside = ndimage.binary_erosion(np.isfinite(blank), iterations=18)
        spots = draws.permutation(np.argwhere(inside))[:, ::-1]
        noise = stats.median_abs_deviation(
            [flux_at(blank, *at, _RADIUS, _RING) for at in spots[:200]], scale="normal"
        )
        for _ in range(repeats):
            throw = random_throw(draws, 38, 48)
            places = _clear_places(draws.permutation(spots)[:1500], inside, throw)
            places = np.vstack([places, places[0] + throw])
            truth = bells(
                blank.shape, np.column_stack([places, np.r_[30, [5] * (len(places) - 2), 10] * noise]), _STAR
            )
            frame = 2 * blank + chopped(truth, throw, draws)
            table = photometry(reconstruct(frame, throw), places, radius=_RADIUS, annulus=_RING)
            true, added = (
                np.array([flux_at(each, *at, _RADIUS, _RING) for at in places])
                for each in (truth, shift_and_add(frame, throw))
            )
            misses = np.array(table["flux"]) - true
            rows = np.column_stack(
                [misses / noise, (added - true) / noise, misses / true, misses / table["flux_error"]]
            )
            alone.extend(rows[1:-1])
            hidden.append(rows[-1])
    ours, theirs, _, pulls = np.sqrt(np.mean(np.square(alone), axis=0))
    yield f"error of {len(alone)} faint stars over that on the frame", ours
    yield "the same by shift-and-add", theirs
    yield "their mean flux over the true one", 1 + np.mean(alone, axis=0)[2]
    yield "their true error over the stated one", pulls
    ours, theirs, *_ = np.sqrt(np.mean(np.square(hidden), axis=0))
    yield f"error of {len(hidden)} stars in a negative beam, likewise", ours
    yield "the same by shift-and-add, for those", theirs


def _clear_places(candidates: Array, inside: Array, throw: Offset) -> Array:
    """Those whose beams are all on the frame and clear of the others'."""
    chosen, steps = np.empty((0, 2)), np.outer(np.arange(-3, 4), throw)
    for place in candidates + 0.3:
        beams = (place + steps[2 : 5 if len(chosen) else 6]).T[::-1]
        apart = np.linalg.norm((place + steps)[:, None] - chosen, axis=-1).min(initial=np.inf) > 25
        if apart and ndimage.map_coordinates(inside, beams, order=0).all():
            chosen = np.vstack([chosen, place])
    return chosen


def bright_sources(data: Path, *, tuning: bool) -> Figures:
    """Real frames, which hold f/2, against the flux of the source's positive beam."""
    fluxes, ghosts = [], []
    with (data / "frames" / "beams.csv").open() as listing:
        rows = [
            row
            for row in csv.DictReader(listing)
            if (Path(row["file"]).stem in scenes.TUNING_FRAMES) == tuning
        ]
    for row in rows:
        path = data / "frames" / row["file"]
        x, y, radius, dx, dy = (float(row[name]) for name in ("x", "y", "radius", "dx", "dy"))
        result, ring = reconstruct(path), (1.2 * radius, 1.7 * radius)
        own = flux_at(fits.getdata(path).astype(float), x, y, radius, ring)
        fluxes.append(flux_at(result.restored, x, y, radius, ring) / own)
        ghosts += [
            abs(flux_at(np.nan_to_num(result.sky), x + k * dx, y + k * dy, radius, ring) / own)
            for k in (1, -1)
        ]
    yield f"flux of {len(rows)} sources in RESTORED, least", min(fluxes)
    yield "the same, most", max(fluxes)
    yield "worst ghost in SKY, % of the source", 100 * np.nanmax(ghosts)


def bad_nights(seed: int) -> Figures:
    """Errors over those of the same data without the flaw."""
    draws, ((_, filled), _, (_, galaxy), _) = np.random.default_rng(seed), scenes.made_skies(seed)
    throw, noises = (21, 34), draws.normal(0, 0.03, (5, SIDE, SIDE))

    def error(sky: Array, frames: list[Array], throws: list[Offset]) -> float:
        return float(np.std(reconstruct(frames, throws).sky - sky[INNER]))

    frame = chopped(galaxy, throw)[INNER] + noises[0]
    stripes = (
        draws.normal(0, 0.06, (SIDE, 1))
        + draws.normal(0, 0.06, SIDE)
        + np.tile(draws.normal(0, 0.03, (SIDE, 16)), 16)
    )
    yield (
        "with stripes of rows, columns and channels",
        error(galaxy, [frame + stripes], [throw]) / error(galaxy, [frame], [throw]),
    )
    offsets, gains = (
        each - each.mean(axis=0) for each in (draws.normal(0, 1, (5, 2)), draws.normal(0, 0.04, 5))
    )
    skies = [
        (1 + gain) * ndimage.shift(filled, offset, mode="nearest")
        for offset, gain in zip(offsets, gains, strict=True)
    ]
    moved, matched = (
        [chopped(s, h)[INNER] + n for s, h, n in zip(each, THROWS, noises, strict=True)]
        for each in (skies, [filled] * 5)
    )
    yield "five throws, 1 px and 4% apart", error(filled, moved, THROWS) / error(filled, matched, THROWS)


def studies(data: Path | None, seed: int, *, tuning: bool) -> dict[str, Figures]:
    """The cases that may be used to fit the constants, or those that never are."""
    found = {
        "Simulated skies": whole_skies(scenes.made_skies(seed)),
        "Simulated backgrounds": backgrounds(scenes.made_blanks(seed, 6)),
        "Stars on simulated noise": faint_stars(scenes.made_blanks(seed, 6)),
        "Simulated planets": planets(seed),
        "Simulated nights": bad_nights(seed),
        "Simulated mosaics": mosaics(wide_skies(seed), rough(1.5), seed),
        "Errors in simulated mosaics": mosaic_pulls(wide_skies(seed), rough(1.5), seed),
        "Errors in white noise": coverage(seed),
        "Point sources in white noise": points.fluxes(seed),
        "Sizes": points.sizes(seed),
        "Nuclei": points.nuclei(seed),
        "Simulated skies with a map": unchopped.gains(scenes.made_skies(seed), seed),
        "Errors with a map in white noise": unchopped.coverage(seed),
    }
    if data:
        found["Real skies"] = whole_skies(scenes.real_skies(data, tuning=tuning))
        found["Real backgrounds"] = backgrounds(scenes.real_blanks(data, tuning=tuning))
        found["Stars on real noise"] = faint_stars(
            scenes.real_blanks(data, tuning=tuning), 3 if tuning else 9
        )
        found["Real sources"] = bright_sources(data, tuning=tuning)
        found["Errors in real noise"] = coverage(seed, list(scenes.real_blanks(data, tuning=tuning)))
        found["Real skies with a map"] = unchopped.gains(scenes.real_skies(data, tuning=tuning), seed)
        found["Errors with a map in real noise"] = unchopped.coverage(
            seed, list(scenes.real_blanks(data, tuning=tuning))
        )
        skies = (sky for _, sky in scenes.real_skies(data, tuning=tuning))
        found["Real mosaics"] = mosaics(skies, cut_from(list(scenes.real_blanks(data, tuning=tuning))), seed)
        found["Point sources in real noise"] = points.fluxes(seed, scenes.real_blanks(data, tuning=tuning))
        found["Finding sources"] = detections(scenes.real_blanks(data, tuning=tuning))
    return found
