"""Whether fluxes lie within their stated errors, over random scenes. A pull is (flux − truth) / error."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from scipy import ndimage, stats

from chopnod_dask import photometry, reconstruct
from chopnod_dask.catalogue.fluxes.photometer import Flag
from chopnod_dask.core.beams import Offset
from chopnod_dask.core.frame import Array

from .scenes import BORDER, INNER, WIDE, bells, chopped, flux_at, made_skies
from .throw_scenes import SIDE, random_throw

KINDS = "stars", "nebula", "filled field"
CLUMPS = "clumps on a shell"
"""Their annuli hold both the shell and empty sky, so that a few pixels set the median."""
UNDER_A_BEAM = "empty sky under a beam", "faint sources under a beam"
"""Of a star off the frame, which that beam alone shows."""


def scene(kind: str, draws: np.random.Generator) -> tuple[Array, Array]:
    """A sky in units of a pixel's noise, and rows of (x, y, radius) on its frame."""

    def between(low: float, high: float, count: int | None = None) -> Array:
        return np.exp(draws.uniform(np.log(low), np.log(high), count))

    if kind == "filled field":
        sky = dict(made_skies(int(draws.integers(2**31))))[draws.choice(["filled nebula", "crowded stars"])]
        return between(20, 200) * sky, np.column_stack(
            [draws.uniform(45, SIDE - 45, (12, 2)), between(3, 16, 12)]
        )
    if kind == CLUMPS:
        radius, turns = draws.uniform(20, 50), draws.uniform(0, 2 * np.pi, 12)
        distances = np.hypot(*(np.indices((WIDE, WIDE)) - WIDE / 2))
        clumps = ndimage.gaussian_filter(draws.standard_normal((WIDE, WIDE)), between(2, 5))
        sky = np.exp(0.3 * clumps / clumps.std() - ((distances - radius) / between(3, 8)) ** 2)
        places = SIDE / 2 + radius * np.array([np.cos(turns), np.sin(turns)])
        return between(3, 100) * sky, np.column_stack([*places, between(3, 7, 12)])
    if kind == "nebula":
        width, place = between(5, 24), SIDE / 2 + draws.uniform(-10, 10, 2)
        source = np.array([*(place + BORDER), between(0.3, 60) * 2 * np.pi * width**2])
        return bells((WIDE, WIDE), source, width), np.array([[*place, k * width] for k in (1, 2.5)])
    width, places = between(1.3, 3), draws.uniform(40, SIDE - 40, (6, 2))
    sources = np.column_stack([places + BORDER, between(1, 3000, 6) * 2 * np.pi * width**2])
    return bells((WIDE, WIDE), sources, width), np.column_stack([places, [3.5 * width] * 6])


def edge_scene(kind: str, draws: np.random.Generator) -> tuple[Array, Array, Offset]:
    """The same with its throw, for places along two edges. Sources have 1 to 8 times an aperture's noise."""
    throw, width = (draws.uniform(34, 40), draws.uniform(-8, 8)), draws.uniform(1.3, 2.5)
    sky, targets, radius = np.zeros((WIDE, WIDE)), [], 3.5 * width
    for (side, x), y in product([(-1, 22), (1, SIDE - 23)], np.linspace(35, SIDE - 35, 4)):
        place = np.array([x, y]) + draws.uniform(-2, 2, 2)
        star, source = np.exp(draws.uniform(np.log([3, 1]), np.log([300, 8])))
        beyond = place + side * np.array(throw) + draws.normal(0, width / 2, 2)
        sky += bells(sky.shape, np.array([*(beyond + BORDER), star * 2 * np.pi * width**2]), width)
        if kind == UNDER_A_BEAM[1]:
            flux = source * np.sqrt(np.pi) * radius
            sky += bells(sky.shape, np.array([*(place + BORDER), flux]), width * draws.uniform(1, 1.5))
        targets.append((*place, radius))
    return sky, np.array(targets), throw


def noise_for(draws: np.random.Generator, blanks: Sequence[Array]) -> Array:
    """One of the `blanks` if there are any, else white."""
    noise = draws.standard_normal((SIDE, SIDE))
    if blanks:
        blank = blanks[draws.integers(len(blanks))]
        top, left = ((side - SIDE) // 2 for side in blank.shape)
        noise = draws.choice([-1, 1]) * np.rot90(
            blank[top : top + SIDE, left : left + SIDE], draws.integers(4)
        )
        noise = noise / np.nanstd(np.diff(noise))
    return noise


def pulls(kind: str, draws: np.random.Generator, blanks: Sequence[Array] = ()) -> list[float]:
    """Of one scene. Half have flawed beams."""
    if kind in UNDER_A_BEAM:
        sky, targets, throw = edge_scene(kind, draws)
    else:
        (sky, targets), throw = scene(kind, draws), random_throw(draws, 10, BORDER - 2)
    noise = noise_for(draws, blanks)
    result = reconstruct(chopped(sky, throw, draws if draws.random() < 0.5 else None)[INNER] + noise, throw)
    found = []
    for x, y, radius in targets:
        ring = 1.2 * radius + 2, 1.6 * radius + 5
        (row,) = photometry(result, [(x, y)], radius=radius, annulus=ring)
        # The truth is that of the whole aperture, which the corners of a real frame may cut.
        if not (kind in UNDER_A_BEAM and row["flag"] & Flag.EDGE):
            found.append(float((row["flux"] - flux_at(sky[INNER], x, y, radius, ring)) / row["flux_error"]))
    return found


def coverage(seed: int, blanks: Sequence[Array] = (), scenes: int = 12) -> Iterator[tuple[str, float]]:
    draws, found = np.random.default_rng([seed, 19]), defaultdict(list)
    for kind in KINDS * scenes + (*UNDER_A_BEAM, CLUMPS) * (scenes // 2):
        found[kind] += pulls(kind, draws, blanks)
    for kind, values in found.items():
        sizes = np.abs(values)[np.isfinite(values)]
        yield f"{kind}: scatter of {len(sizes)} pulls", np.median(sizes) / stats.norm.ppf(0.75)
        yield f"{kind}: % beyond 3", 100 * np.mean(sizes > 3)
