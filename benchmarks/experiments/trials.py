"""Each experiment, and the paper's claims that it puts to the test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from chopnod_dask import reconstruct
from chopnod_dask.core.frame import Array

from .scenes import HALO, LARGE_DISC, NEBULA, SHAPES, Outcome, Scene

WHOLE, FRACTIONAL = [(5.0, 3.0)], [(5.5, 3.3)]
HALO_THROWS = [(10.0, 3.0), (0.0, 7.0), (10.0, 10.0), (7.0, 14.0), (15.0, 0.0)]
NEBULA_THROWS = [(14.0, 10.0), (14.0, 0.0), (14.0, 14.0), (10.0, 0.0), (7.0, 14.0)]


@dataclass
class Experiment:
    scene: Scene | None
    pictures: dict[str, Outcome]
    claims: dict[str, tuple[bool, str]] = field(default_factory=dict)
    """Whether each holds, and the evidence."""

    def less(self, claim: str, what: str, first: float, second: float, factor: float = 0.9) -> None:
        """A claim that holds if the first figure is clearly below the second. `what` has a {} for each."""
        self.claims[claim] = first < factor * second, what.format(f"{first:.3g}", f"{second:.3g}")


def _empty_scatter(outcome: Outcome) -> float:
    return float(outcome.sky[SHAPES.truth < 1e-6].std())


def _graininess(image: Array) -> float:
    return float(np.diff(image).std() / image.std())


def noise_growth() -> Experiment:
    runs = {
        f"{name}, {count} iterations": SHAPES.solve(throw, "lavrentiev", count, median=0)
        for name, throw in (("(5, 3)", WHOLE), ("(5.5, 3.3)", FRACTIONAL))
        for count in (10, 100)
    }
    (early, late, _, fractional), found = runs.values(), Experiment(SHAPES, runs)
    scatters = _empty_scatter(early), _empty_scatter(late)
    found.less(
        "Noise grows into false structure",
        "scatter of empty sky: {} after 10 iterations, {} after 100",
        *scatters,
    )
    inner, rim = (early.sky[ring].mean() / 0.6 for ring in (LARGE_DISC < 8, abs(LARGE_DISC - 15) < 2))
    found.less(
        "Edges come before interiors",
        "recovered share of a disc: {} in its middle, {} at its rim",
        inner,
        rim,
    )
    grains = (_graininess(run.sky[5:35, 20:180]) for run in (fractional, late))
    found.less(
        "A fractional throw gives a smoother sky",
        "graininess of empty sky: {} with the fractional throw, {} with the whole",
        *grains,
    )
    clean = replace(SHAPES, sigma1=0, sigma2=0)
    per_length = [clean.solve(h, "lavrentiev", 100, median=0).error for h in (WHOLE, FRACTIONAL)]
    found.less(
        "A fractional throw converges more slowly",
        "error without noise: {} with the whole throw, {} with the fractional",
        *per_length,
    )
    plain, filtered = (np.sum(np.diff(SHAPES.solve(WHOLE, "cg", 100, median=s).history) > 0) for s in (0, 3))
    evidence = f"rises in 100 iterations: {plain} without a filter, {filtered} with S = 3"
    found.claims["CG's residual falls, then oscillates"] = bool(max(plain, filtered) > 5), evidence
    return found


def one_pixel() -> Experiment:
    frame = np.zeros((41, 201))
    frame[20, 100] = 1
    runs = {f"fourier, ε = {e}": reconstruct(frame, (5, 0), method="fourier", epsilon=e) for e in (0.1, 1)}
    runs |= {f"cg, ({h}, 0)": reconstruct(frame, (h, 0), method="cg", median=0) for h in (5, 5.5)}
    found = Experiment(None, {name: Outcome(run.sky[20], np.nan) for name, run in runs.items()})
    small, large, whole, fractional = (outcome.sky for outcome in found.pictures.values())
    found.less(
        "A small ε amplifies one bad pixel",
        "norm of the response: {} for ε = 1, {} for ε = 0.1",
        *map(np.linalg.norm, (large, small)),
    )
    counts = [int(np.sum(row > 0.05 * row.max())) for row in (whole, fractional)]
    comb = counts[0] > 3 and not np.delete(whole, np.s_[::5]).any()
    found.claims["One bad pixel repeats at every throw"] = (
        comb,
        f"{counts[0]} copies, and nothing between them",
    )
    found.less(
        "A fractional throw smears the copies",
        "pixels disturbed: {} with the whole throw, {} with the fractional",
        *counts,
    )
    return found


def median_filter() -> Experiment:
    runs = {
        "lavrentiev, 100, S = 1": SHAPES.solve(WHOLE, "lavrentiev", 100, median=1),
        "cg, 30, S = 3": SHAPES.solve(WHOLE, "cg", 30, median=3),
        "landweber, 100, S = 1": SHAPES.solve(WHOLE, "landweber", 100, median=1),
        "fourier, ε = 0.1": SHAPES.solve(WHOLE, "fourier"),
    }
    (lavrentiev, cg, landweber, _), found = runs.values(), Experiment(SHAPES, runs | _newer(SHAPES, WHOLE))
    plain = SHAPES.solve(WHOLE, "lavrentiev", 100, median=0)
    scatters = _empty_scatter(lavrentiev), _empty_scatter(plain)
    found.less(
        "The median filter removes the false structure",
        "scatter of empty sky: {} with the filter, {} without",
        *scatters,
        0.5,
    )
    found.less(
        "Landweber does worse than Lavrentiev",
        "error: {} for Lavrentiev, {} for Landweber",
        lavrentiev.error,
        landweber.error,
    )
    equal = SHAPES.solve(WHOLE, "lavrentiev", 30, median=3)
    found.less(
        "CG converges faster",
        "error after 30 iterations: {} for CG, {} for Lavrentiev",
        cg.error,
        equal.error,
    )
    best = min(SHAPES.solve(WHOLE, "fourier", epsilon=e).error for e in np.geomspace(1e-3, 2, 12))
    found.less(
        "No ε makes Fourier inversion good with noise",
        "error: {} for CG, {} for Fourier with the best ε",
        cg.error,
        best,
    )
    return found


def halo() -> Experiment:
    one, five = HALO_THROWS[3:4], HALO_THROWS
    runs = {
        "cg, 40, one throw": HALO.solve(one, "cg", 40, median=0),
        "the same, S = 3": HALO.solve(one, "cg", 40, median=3),
        "five, median at the end": HALO.solve(five, "cg", 40, median=0, combine_at="end"),
        "five, median each time": HALO.solve(five, "cg", 40),
        "five, clipped mean each time": HALO.solve(five, "cg", 40, combine="clipped-mean"),
    }
    found = Experiment(HALO, runs | _newer(HALO, five))
    plain, filtered, at_end, each_time, clipped = (_artefacts(HALO, run) for run in runs.values())
    found.less(
        "The filter weakens artefacts in a halo",
        "fine error: {} with the filter, {} without",
        filtered,
        plain,
    )
    found.less(
        "So does a median of five throws at the end",
        "fine error: {} with five throws, {} with one",
        at_end,
        plain,
    )
    found.less(
        "A median at every iteration is better still",
        "fine error: {} at every iteration, {} at the end",
        each_time,
        at_end,
    )
    evidence = f"fine error: {each_time:.3g} for the median, {clipped:.3g} for the clipped mean"
    found.claims["Median and clipped mean do about as well"] = 0.75 < each_time / clipped < 1.33, evidence
    return found


def nebula() -> Experiment:
    one, five = NEBULA_THROWS[:1], NEBULA_THROWS
    runs = {
        "lavrentiev, 100, S = 1": NEBULA.solve(one, "lavrentiev", 100, median=1),
        "cg, 20, S = 3": NEBULA.solve(one, "cg", 20, median=3),
        "five, lavrentiev, 100": NEBULA.solve(five, "lavrentiev", 100),
        "five, cg, 20": NEBULA.solve(five, "cg", 20),
    }
    (_, filtered, _, several), found = runs.values(), Experiment(NEBULA, runs | _newer(NEBULA, five))
    peaks = (float(run.sky.max()) for run in (filtered, several))
    found.less(
        "The filter blurs, and several throws do not",
        "the star's peak, truly 1: {} with the filter, {} with five throws",
        *peaks,
    )
    found.less(
        "Several throws show the faint nebula better",
        "error of CG: {} with five throws, {} with one",
        several.error,
        filtered.error,
    )
    wide, narrow = (SHAPES.solve(h, "cg", 5, median=0).error for h in ([(45.0, 27.0)], WHOLE))
    found.less(
        "A large throw needs few iterations",
        "error of the shapes after 5 iterations: {} with (45, 27), {} with (5, 3)",
        wide,
        narrow,
    )
    return found


def _newer(scene: Scene, throws: list[tuple[float, float]]) -> dict[str, Outcome]:
    five = "five, " * (len(throws) > 1)
    runs = {method: scene.solve(throws, method) for method in ("framelet", "joint")}
    return {five + name: run for name, run in {"shift and add": scene.shift_and_add(throws), **runs}.items()}


def _artefacts(scene: Scene, outcome: Outcome) -> float:
    """The error's steps from pixel to pixel, in thousandths. A missing halo hardly counts in it."""
    return 1000 * float(np.diff(outcome.sky - scene.truth).std())


EXPERIMENTS: list[Callable[[], Experiment]] = [noise_growth, one_pixel, median_filter, halo, nebula]
