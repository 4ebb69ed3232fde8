"""Whether fluxes lie within their stated errors, over random scenes. A pull is (flux − truth) / error.

Skies are in units of a pixel's noise, and their targets are rows of (x, y, radius) on the frame.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from photutils.aperture import CircularAperture
from scipy import ndimage

from chopnod_dask import photometry, reconstruct
from chopnod_dask.catalogue.fluxes.flags import Flag
from chopnod_dask.core.beams import Offset
from chopnod_dask.core.frame import Array

from .scenes import BORDER, INNER, WIDE, bells, chopped, made_skies
from .throw_scenes import SIDE, random_throw

KINDS = "stars", "nebula", "filled field"
SHORT_THROW = "stars under a short throw"
LONG_THROW = "stars under a long throw"
"""Most of them have a beam off the frame, as on real frames, and some have both."""
TWO_THROWS = "filled field under two throws"
CLUMPS = "clumps on a shell"
"""The annuli of these hold both the shell and empty sky, so that a few pixels set the median."""
UNDER_A_BEAM = "empty sky under a beam", "faint sources under a beam"
"""The beam is that of a star off the frame, which nothing else shows."""
ONE_BEAM = "stars with a source in their only beam"
ALL_KINDS = *KINDS, SHORT_THROW, LONG_THROW, TWO_THROWS, CLUMPS, *UNDER_A_BEAM, ONE_BEAM


class Observation(NamedTuple):
    """The frames of one scene, with its true sky on their grid."""

    frames: list[Array]
    throws: list[Offset]
    sky: Array
    targets: Array


def _between(draws: np.random.Generator, low: float, high: float, count: int | None = None) -> Array:
    return np.exp(draws.uniform(np.log(low), np.log(high), count))


def _stars(places: Array, peaks: Array, width: float) -> Array:
    sources = np.column_stack([np.reshape(places, (-1, 2)) + BORDER, np.ravel(peaks) * 2 * np.pi * width**2])
    return bells((WIDE, WIDE), sources, width)


def scene(kind: str, draws: np.random.Generator) -> tuple[Array, Array]:
    """Return a sky and its targets, for the kinds that suit any throw."""
    if kind in ("filled field", TWO_THROWS):
        sky = dict(made_skies(int(draws.integers(2**31))))[draws.choice(["filled nebula", "crowded stars"])]
        targets = np.column_stack([draws.uniform(35, SIDE - 35, (24, 2)), _between(draws, 3, 16, 24)])
        return _between(draws, 20, 200) * sky, targets
    if kind == CLUMPS:
        radius, turns = draws.uniform(20, 50), draws.uniform(0, 2 * np.pi, 16)
        distances = np.hypot(*(np.indices((WIDE, WIDE)) - WIDE / 2))
        clumps = ndimage.gaussian_filter(draws.standard_normal((WIDE, WIDE)), _between(draws, 2, 5))
        sky = np.exp(0.3 * clumps / clumps.std() - ((distances - radius) / _between(draws, 3, 8)) ** 2)
        places = SIDE / 2 + radius * np.array([np.cos(turns), np.sin(turns)])
        return _between(draws, 3, 100) * sky, np.column_stack([*places, _between(draws, 3, 7, 16)])
    if kind == "nebula":
        widths = np.r_[_between(draws, 5, 24), _between(draws, 5, 10, 2)]
        places = np.array([(SIDE / 2, SIDE / 2), (55, 55), (SIDE - 55, SIDE - 55)])
        places += draws.uniform(-10, 10, (3, 2))
        sky = sum(map(_stars, places, _between(draws, 0.3, 60, 3), widths))
        return sky, np.vstack([np.column_stack([places, k * widths]) for k in (1, 2.5)])
    count = 12 if kind == SHORT_THROW else 24
    width, places = _between(draws, 1.3, 3), draws.uniform(20, SIDE - 20, (count, 2))
    sky = _stars(places, _between(draws, 1, 3000, count), width)
    return sky, np.column_stack([places, [3.5 * width] * count])


def edge_scene(kind: str, draws: np.random.Generator) -> tuple[Array, Array, Offset]:
    """Return a sky, its targets along two edges, and a throw that takes one of their beams off the frame.

    Faint sources have 1 to 8 times an aperture's noise.
    """
    throw, width = (draws.uniform(34, 40), draws.uniform(-8, 8)), draws.uniform(1.3, 2.5)
    sky, targets, radius = np.zeros((WIDE, WIDE)), [], 3.5 * width
    # Seven rows would lie 32 pixels apart, just as the ghosts of a detector's crosstalk do.
    rows = np.array([0.35, 0.65]) * SIDE if kind == ONE_BEAM else np.linspace(30, SIDE - 30, 8)
    for (side, x), y in product([(-1, 22), (1, SIDE - 23)], rows):
        place, outwards = np.array([x, y]) + draws.uniform(-2, 2, 2), side * np.array(throw)
        source_width = width * draws.uniform(1, 1.5)
        source_peak = _between(draws, 1, 8) * np.sqrt(np.pi) * radius / (2 * np.pi * source_width**2)
        miss = draws.normal(0, width / 2, 2)
        if kind == ONE_BEAM:
            sky += _stars(place, _between(draws, 10, 3000), width)
            sky += _stars(place - outwards + miss, 3 * source_peak, source_width)
        else:
            sky += _stars(place + outwards + miss, _between(draws, 3, 300), width)
        if kind == UNDER_A_BEAM[1]:
            sky += _stars(place, source_peak, source_width)
        targets.append((*place, radius))
    return sky, np.array(targets), throw


def noise_for(draws: np.random.Generator, blanks: Sequence[Array]) -> Array:
    """Return one of the `blanks` if there are any, and else white noise."""
    noise = draws.standard_normal((SIDE, SIDE))
    if blanks:
        blank = blanks[draws.integers(len(blanks))]
        top, left = ((side - SIDE) // 2 for side in blank.shape)
        noise = draws.choice([-1, 1]) * np.rot90(
            blank[top : top + SIDE, left : left + SIDE], draws.integers(4)
        )
        noise = noise / np.nanstd(np.diff(noise))
    return noise


def observe(kind: str, draws: np.random.Generator, blanks: Sequence[Array] = ()) -> Observation:
    """Return a random scene of one kind. Half of the scenes have flawed beams."""
    if kind in (*UNDER_A_BEAM, ONE_BEAM):
        sky, targets, throw = edge_scene(kind, draws)
        throws = [throw]
    else:
        sky, targets = scene(kind, draws)
        lengths = {SHORT_THROW: (5, 10), LONG_THROW: (80, 170)}.get(kind, (10, BORDER - 2))
        throws = [random_throw(draws, *lengths) for _ in range(2 if kind == TWO_THROWS else 1)]
    flaws = draws if draws.random() < 0.5 else None
    frames, noises = [], []
    for throw in throws:
        frame, noise = chopped(sky, throw, flaws)[INNER], noise_for(draws, blanks)
        # Two real frames never have the same noise, but one blank has only eight orientations.
        while any(np.array_equal(abs(noise), abs(other), equal_nan=True) for other in noises):
            noise = noise_for(draws, blanks)
        frames.append(frame + noise)
        noises.append(noise)
    return Observation(frames, throws, sky[INNER], targets)


def annulus_for(radius: float) -> tuple[float, float]:
    return 1.2 * radius + 2, 1.6 * radius + 5


def true_flux(sky: Array, x: float, y: float, radius: float) -> float:
    """Return the flux in a circle above the median of its annulus, as photutils sums it."""
    rows, columns = np.ogrid[: sky.shape[0], : sky.shape[1]]
    distance, (inner, outer) = np.hypot(columns - x, rows - y), annulus_for(radius)
    level = np.median(sky[(inner < distance) & (distance < outer)])
    return float(CircularAperture((x, y), radius).do_photometry(sky - level)[0][0])


def pulls_on(result: Any, observation: Observation) -> list[float]:
    """Return the pulls of an observation's targets, on its reconstruction."""
    found = []
    for x, y, radius in observation.targets:
        (row,) = photometry(result, [(x, y)], radius=radius, annulus=annulus_for(radius))
        # The truth is that of the whole aperture, which the corners of a real frame may cut.
        if not row["flag"] & (Flag.EDGE | Flag.OUTSIDE):
            found.append(float((row["flux"] - true_flux(observation.sky, x, y, radius)) / row["flux_error"]))
    return found


def pulls(kind: str, draws: np.random.Generator, blanks: Sequence[Array] = ()) -> list[float]:
    """Return the pulls of one random scene."""
    observation = observe(kind, draws, blanks)
    # A blank's own features come with either sign, and can make a faint scene look reversed.
    return pulls_on(reconstruct(observation.frames, observation.throws, sign="usual"), observation)


def coverage(seed: int, blanks: Sequence[Array] = (), scenes: int = 12) -> Iterator[tuple[str, float]]:
    draws, found = np.random.default_rng([seed, 19]), defaultdict(list)
    for kind in ALL_KINDS * scenes:
        found[kind] += pulls(kind, draws, blanks)
    found["all"] = np.concatenate(list(found.values())).tolist()
    for kind, values in found.items():
        sizes = np.abs(values)
        yield f"{kind}: rms of {len(sizes)} pulls", np.sqrt(np.mean(sizes**2))
        yield f"{kind}: mean pull", np.mean(values)
        yield f"{kind}: % beyond 3", 100 * np.mean(sizes > 3)
    yield "all: % beyond 5", 100 * np.mean(np.abs(found["all"]) > 5)
