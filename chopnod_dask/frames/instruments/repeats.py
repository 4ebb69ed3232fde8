"""The repeats of a raw observation, as every reader hands them over, and the record of their averaging."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from ...core.beams import Offset
from ...core.frame import Array
from ...imaging.scatter import RunningMean
from ..defects.flat import flat_pixels, measure_noise, tied_values

Reader = Callable[[], Array]
"""Reads one chop cycle of one nod, as chop A minus chop B. Nothing is held, since a night may not fit.

Infinity marks a saturated pixel.
"""

_STALE = 3.0
"""Nods this many times farther apart in time than is usual see different backgrounds."""
_SAME_PLACE = 1.5
"""Pixels by which commanded offsets may differ through rounding."""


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
        """Return the signed planes of the nods, and a mask of where any is saturated.

        Saturated pixels and the dead ones are NaN.
        """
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


@dataclass(frozen=True)
class Averaging:
    """What was done to the repeats of a raw observation."""

    runs: Sequence[Run]
    hits: int
    """Pixels left out as cosmic rays."""

    def as_json(self) -> dict[str, Any]:
        used = [run for run in self.runs if not run.fault]
        moved = used if any(run.shifts.any() for run in used) else []
        return {
            "count": sum(len(run.cycles) for run in self.runs),
            "used": sum(len(run.cycles) for run in used),
            "shifts": [_located(run) | {"shift": (run.shifts.round(2) + 0.0).tolist()} for run in moved],
            "left_out": [_located(run) | {"reason": run.fault} for run in self.runs if run.fault],
            "cosmic_ray_pixels": self.hits,
        }


def _located(run: Run) -> dict[str, Any]:
    return {"nods": run.pair.name, "cycles": [int(cycle) + 1 for cycle in run.cycles]}


def pair_nods(
    first: Sequence[float], second: Sequence[float], allowed: Array | None = None
) -> list[tuple[int, int]]:
    """Return indices into the times of the nods A and of the nods B, for the pairs that are closest in time.

    `allowed` has a row for each A and a column for each B, and says which may be paired at all.
    """
    gaps = np.abs(np.subtract.outer(first, second))
    if allowed is not None:
        gaps = np.where(allowed, gaps, np.inf)
    if not np.isfinite(gaps).any():
        return []
    nearest = np.concatenate([gaps.min(axis=0), gaps.min(axis=1)])
    gaps = gaps / (np.median(nearest[np.isfinite(nearest)]) or 1)
    # Squares prefer two middling gaps to a short and a long one.
    rows, columns = scipy.optimize.linear_sum_assignment(np.minimum(gaps, _STALE) ** 2)
    return [(int(a), int(b)) for a, b in zip(rows, columns, strict=True) if gaps[a, b] < _STALE]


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
