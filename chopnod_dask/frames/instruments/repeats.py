"""Pairing the nods of a raw observation, and deciding how far to move each repeat and which are spoilt.

A chop difference holds the telescope's own emission (the radiative offset), which is fixed on the detector
and cancels only between nods. So a nod is measured by itself only if a source outshines that offset;
otherwise A − B is measured, and both nods move together.

A bright source is measured in each cycle, and a fainter one in as many together as it needs. After changing a
threshold here or in `imaging.cosmic_rays`, run tests/frames/test_repeats.py.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import scipy

from ...core.beams import Offset
from ...core.box import Box
from ...core.frame import Array, read_box
from ...core.problems import Problem, doubtful
from ...imaging.noise import pixel_noise
from ...imaging.registration import band_pass, best_match, nod_error, peak, signal_to_noise
from ...imaging.robust import robust_std
from ...imaging.scatter import RunningMean
from ..defects.flat import flat_pixels, measure_noise, tied_values

_Nod = TypeVar("_Nod")
Reader = Callable[[], Array]
"""Reads one chop cycle of one nod, as chop A minus chop B. Nothing is held, since a night may not fit.

Infinity marks a saturated pixel.
"""

_STALE = 3.0
"""Nods this many times farther apart in time than is usual see different backgrounds."""
_SAME_PLACE = 1.5
"""Pixels by which commanded offsets may differ through rounding."""
_CLEAR = 10.0
"""The signal-to-noise ratio from which a source is followed. Noise peaks reach half of it."""
_OUTSHINES = 30.0
"""How many times the radiative offset's roughness a source must be for each nod to be measured alone."""
_TEMPLATE = 4.0
"""Below this many σ the template is zero, so that its noise matches nothing."""
_WINDOW = 256
"""The side of the square around the brightest source in which shifts are measured."""
_NOISY = 2.0
"""A repeat with this many times the usual noise makes the mean worse."""
_DIMMED, _LOST = 0.8, 0.5
"""Shares of the usual amplitude: below the first, an outlier is spoilt; below the second, any repeat is."""
_JUMP = 5.0
"""A pointing error is a jump if it is over this many pixels, and this many times the usual error."""
_WANDER = 16.0
"""The distance in pixels beyond which what usually moves from one repeat to the next is not one source."""
_LEAST_SHIFT = 0.1
"""The least shift that is made, in pixels. Smaller errors lower a well-sampled star's peak by under 1%."""


@dataclass(frozen=True)
class NodPair:
    """Nod A and its nod B, or nod A alone. A repeat is one chop cycle of each."""

    name: str
    nods: Sequence[Sequence[Reader]]
    jitter: Offset = (0.0, 0.0)
    """Where the header says that the sources lie, relative to the frame that is being made."""
    factor: float = 1.0
    """What turns A − B into f."""

    @property
    def cycles(self) -> range:
        return range(min(map(len, self.nods)))

    def read(self, cycle: int) -> Array:
        """Return a plane for each nod, signed so that their sum is f."""
        return self.read_marked(cycle)[0]

    def read_marked(self, cycle: int) -> tuple[Array, Array]:
        """Return the signed planes, with NaN in saturated and dead pixels, and a mask of the former."""
        nods = np.array([(-1) ** k * self.factor * nod[cycle]() for k, nod in enumerate(self.nods)])
        saturated = np.isinf(nods)
        nods[saturated] = np.nan
        # A dead pixel must go before the repeat is moved, which would blur it into live ones.
        for nod in nods:
            noise = measure_noise(nod) if tied_values(nod).size else None
            if noise:
                nod[flat_pixels(nod, noise)] = np.nan
        return nods, saturated.any(axis=0)

    def mean(self, cycles: Iterable[int]) -> Array:
        running = RunningMean()
        for cycle in cycles:
            running.add(self.read(cycle))
        return running.mean


class Run(NamedTuple):
    """Consecutive repeats of one pair, which are measured, moved and left out together."""

    pair: NodPair
    cycles: Sequence[int]
    shifts: Array = np.zeros((1, 2))
    """The (dx, dy) by which to move each nod, beyond undoing the jitter; one row moves both alike."""
    fault: str = ""
    """Why it is left out, if it is."""


def pair_nods(
    first: Mapping[float, _Nod], second: Mapping[float, _Nod], allowed: Array | bool = True
) -> list[tuple[_Nod, ...]]:
    """Return the pairs of a nod A and a nod B that are closest in time, given each under its time.

    `allowed` has a row for each A and a column for each B, and says which may be paired at all.
    """
    gaps = np.where(allowed, np.abs(np.subtract.outer(list(first), list(second))), np.inf)
    if not np.isfinite(gaps).any():
        return []
    nearest = np.concatenate([gaps.min(axis=0), gaps.min(axis=1)])
    gaps = gaps / (np.median(nearest[np.isfinite(nearest)]) or 1)
    # Squares prefer two middling gaps to a short and a long one.
    rows, columns = scipy.optimize.linear_sum_assignment(np.minimum(gaps, _STALE) ** 2)
    nods_a, nods_b = list(first.values()), list(second.values())
    return [(nods_a[a], nods_b[b]) for a, b in zip(rows, columns, strict=True) if gaps[a, b] < _STALE]


def same_jitter(first: Array, second: Array, nod: Offset | None) -> Array:
    """Return which nods A and B were taken at one jitter position, from their rows of offsets (dx, dy).

    B's offsets include the nod. That is the commonest step from an A to a B which fits the header's `nod`,
    of either sign, or is zero. If none fits, it is the commonest step, provided that it is not a lone one
    among many.
    """
    steps = second[None] - first[:, None]
    candidates, votes = np.unique(steps.reshape(-1, 2).round(), axis=0, return_counts=True)
    expected = np.outer([0, 1, -1], nod or (0, 0))
    fitting = np.linalg.norm(candidates[:, None] - expected, axis=2).min(axis=1) <= _SAME_PLACE
    if fitting.any():
        votes = votes * fitting
    elif votes.max() == 1 < len(votes):
        return np.zeros(steps.shape[:2], bool)
    return np.asarray(np.linalg.norm(steps - candidates[votes.argmax()], axis=2) <= _SAME_PLACE)


@dataclass(frozen=True)
class _Template:
    """The sources of one good pair, band-passed."""

    planes: Array
    """One for each nod, or one for their sum."""
    window: Box
    """Where they were cut out, on the frame that is being made."""
    clarity: float
    """The signal-to-noise ratio of a plane in one chop cycle."""

    def measure(self, run: Run) -> Array:
        """Return the fields of a `Match`, in a row for each plane."""
        planes = run.pair.mean(run.cycles)
        planes = planes if len(self.planes) > 1 else planes.sum(axis=0, keepdims=True)
        dx, dy = run.pair.jitter
        extent = Box.of(planes.shape, (-round(dy), -round(dx)))
        cut = (read_box(plane, extent, self.window, np.float64) for plane in planes)
        found = np.array(
            [best_match(band_pass(plane), own) for plane, own in zip(cut, self.planes, strict=True)]
        )
        found[:, :2] -= dx - round(dx), dy - round(dy)
        return found


def align(pairs: Sequence[NodPair], parallel: bool) -> tuple[list[Run], list[Problem]]:
    """Return every repeat in a run, with its shifts or its fault, and any warnings.

    With `parallel`, two nods whose positive beams nearly coincide are made to.
    """
    noises, clarities = zip(*map(_examine, pairs), strict=True)
    usual = np.median(np.concatenate(noises))
    runs = []
    noisy = []
    for pair, noise in zip(pairs, noises, strict=True):
        # Noise far below the usual is a dropped exposure.
        odd = (noise > _NOISY * usual) | (noise < usual / _NOISY**3) if usual else np.zeros(len(noise), bool)
        runs.append(Run(pair, np.flatnonzero(~odd).tolist()))
        if odd.any():
            noisy.append(Run(pair, np.flatnonzero(odd).tolist(), fault="unusual noise"))
    # The upper quartile is neither a clouded pair nor the one with the worst artefact.
    ranked = [runs[k] for k in np.argsort(clarities) if runs[k].cycles]
    runs = [run for run in runs if run.cycles]
    if not runs:
        return [Run(pair, pair.cycles) for pair in pairs], []
    best = ranked.pop(len(ranked) * 3 // 4)
    template = _template(best, ranked[len(ranked) // 2] if ranked else None)
    if template is None:
        return runs + noisy, []
    length = math.ceil((_CLEAR / template.clarity) ** 2)
    runs = [
        Run(run.pair, cycles.tolist())
        for run in runs
        for cycles in np.array_split(np.array(run.cycles), max(len(run.cycles) // length, 1))
    ]
    followed, warnings = _follow(runs, template, parallel)
    return followed + noisy, warnings


def _examine(pair: NodPair) -> tuple[Array, float]:
    """Return each repeat's noise, and the signal-to-noise ratio of the brightest source in their mean."""
    noises = []
    running = RunningMean()
    for cycle in pair.cycles:
        image = pair.read(cycle).sum(axis=0)
        noises.append(pixel_noise(image))
        running.add(image)
    return np.array(noises), signal_to_noise(band_pass(running.mean))


def _template(best: Run, other: Run | None) -> _Template | None:
    """Return the sources of the best pair, or None if it shows no clear source."""
    nods = best.pair.mean(best.cycles)
    band = band_pass(nods.sum(axis=0))
    noise = robust_std(band)
    if other:
        # In a field full of sources, only the change between pairs shows the noise.
        change = band - band_pass(other.pair.mean(other.cycles).sum(axis=0))
        noise = min(noise, robust_std(change) / math.sqrt(2) or noise)
    clarity = signal_to_noise(band, noise)
    if clarity < _CLEAR:
        return None
    planes = band[None]
    sources = np.abs(band) > _TEMPLATE * peak(band) / clarity
    if len(nods) == 2:
        apart = np.array([band_pass(nod) for nod in nods])
        least = min(signal_to_noise(nod * sources, noise / math.sqrt(2)) for nod in apart)
        if least >= _CLEAR and peak(band) > _OUTSHINES * robust_std(apart[0] - apart[1]) / 2:
            planes = apart
            clarity = least
    row, column = map(int, np.unravel_index(np.nanargmax(np.abs(band)), band.shape))
    window = Box(row, row, column, column).grown((_WINDOW // 2,) * 2).overlap(Box.of(band.shape))
    dx, dy = map(round, best.pair.jitter)
    planes = np.nan_to_num(planes * sources)[:, *window.slices]
    if not planes.any(axis=(1, 2)).all():
        planes = planes.sum(axis=0, keepdims=True)
    window = Box.of(window.shape, (window.top - dy, window.left - dx))
    return _Template(planes, window, clarity / math.sqrt(len(best.cycles)))


def _follow(runs: list[Run], template: _Template, parallel: bool) -> tuple[list[Run], list[Problem]]:
    """Find the template in each run. Arrays have an axis for the runs, then one for the template's planes."""
    found = np.array([template.measure(run) for run in runs])
    places = found[..., :2]
    amplitude, width, trough = np.moveaxis(found[..., 2:], -1, 0)
    clarity = template.clarity * np.sqrt([[len(run.cycles)] for run in runs])
    dimmed = _dimmed(amplitude, clarity)
    kept = np.asarray(~dimmed.any(axis=1))
    objection = _objection(runs, places, dimmed, (trough > amplitude) & (trough * clarity > _CLEAR))
    if objection:
        cause = f"its brightest feature {objection}, so its repeats are averaged as they are"
        return runs, [doubtful("repeats-not-registered", cause)]
    error = np.median((width / clarity)[kept])
    places = _centred(places, kept, template if parallel else None, error)
    jumped = kept & _outlying(np.hypot(*(places[:, 0] - places[:, -1]).T), kept)
    kept &= ~jumped
    places = _centred(found[..., :2], kept, template if parallel else None, error)
    # Moving them must remove more blur than the errors of measurement add, by more than chance.
    if np.mean(places[kept] ** 2) < max(_LEAST_SHIFT, 2 * error) ** 2:
        places = np.zeros_like(places)
    faults = np.select(
        [jumped, ~kept], ["a jump in pointing between the nods", "a dimmed or smeared source"], ""
    )
    return [
        run._replace(shifts=-place, fault=str(fault))
        for run, place, fault in zip(runs, places, faults, strict=True)
    ], []


def _dimmed(amplitude: Array, clarity: Array) -> Array:
    """Return which measurements are too far below those of clear sky."""
    upper = np.quantile(amplitude, 0.75, axis=0, method="higher")
    amplitude = amplitude / np.maximum(upper, _LOST)
    clear = amplitude[amplitude > _LOST]
    if not clear.size:
        return np.ones(amplitude.shape, bool)
    usual = np.median(clear)
    chance = 4 * np.maximum(robust_std(clear), 1 / clarity)
    return np.asarray(amplitude < np.clip(usual - chance, _LOST * usual, _DIMMED * usual))


def _objection(runs: list[Run], places: Array, dimmed: Array, reversed_: Array) -> str:
    """Return why the template may be an artefact and not a source, if it may."""
    kept = ~dimmed.any(axis=1)
    if reversed_.mean() >= 0.25:
        return "changes its sign (are its nods labelled rightly?)"
    # The pair that gave the template matches it even if it is noise, so a second must confirm it.
    witnesses = {run.pair.name for run, planes in zip(runs, dimmed, strict=True) if not planes.all()}
    unconfirmed = np.count_nonzero(~dimmed) < 2 or len(witnesses) < min(len({r.pair.name for r in runs}), 2)
    if not kept.any() or (dimmed.any() and (dimmed.mean() > 0.5 or unconfirmed)):
        return "is faint or missing in half of the repeats or more"
    track = places[kept].mean(axis=1)
    if len(track) > 1 and np.median(np.hypot(*np.diff(track, axis=0).T)) > _WANDER:
        return "is somewhere else in each repeat"
    jitter = np.array([[run.pair.jitter] for run in runs])
    on_sky, on_detector = (each[kept].std(axis=0).max(axis=1) for each in (places, places + jitter))
    if np.any(on_sky > np.maximum(1, 3 * on_detector)):
        return "does not move with the jitter"
    return ""


def _centred(places: Array, kept: Array, template: _Template | None, error: float) -> Array:
    """Return the places relative to their mean, or with a template of two nods, to their shared beam."""
    distance = np.hypot(*(places - np.median(places[kept], axis=0)).T).max(axis=0)
    centre = places[kept & ~_outlying(distance, kept)].mean(axis=0)
    gap = nod_error(*template.planes) if template and len(template.planes) == 2 else None
    if gap:
        miss = centre[1] + gap - centre[0]
        if math.hypot(*miss) > max(2 * _LEAST_SHIFT, 4 * error):
            centre += np.outer([0.5, -0.5], miss)
    return np.asarray(places - centre)


def _outlying(distance: Array, kept: Array) -> Array:
    return np.asarray(distance > _JUMP * max(1, np.median(distance[kept])))
