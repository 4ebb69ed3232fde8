"""The repeats of a raw observation, as every reader hands them over, and the record of their averaging."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...core.beams import Offset
from ...core.frame import Array
from ...imaging.scatter import RunningMean
from ..defects.flat import flat_pixels, tied_values
from ..defects.grain import measure_grain

Reader = Callable[[], Array]
"""Reads one chop cycle of one nod, as chop A minus chop B. Nothing is held, since a night may not fit.

Infinity marks a saturated pixel.
"""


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
        """A plane for each nod, signed so that their sum is f."""
        return self.read_marked(cycle)[0]

    def read_marked(self, cycle: int) -> tuple[Array, Array]:
        """The same, and where any of them is saturated. Those pixels and the dead ones are NaN."""
        nods = np.array([(-1) ** k * self.factor * nod[cycle]() for k, nod in enumerate(self.nods)])
        saturated = np.isinf(nods)
        nods[saturated] = np.nan
        # A dead pixel must go before the repeat is moved, which would blur it into live ones.
        for nod in nods:
            if tied_values(nod).size and (grain := measure_grain(nod)):
                nod[flat_pixels(nod, grain)] = np.nan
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
