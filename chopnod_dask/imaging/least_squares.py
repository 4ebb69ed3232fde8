"""A small least-squares fit whose unknowns may not be negative.

It uses NumPy alone, because importing `scipy.optimize` takes longer than measuring thousands of sources.
"""

from __future__ import annotations

import numpy as np

from ..core.frame import Array

_FLAT = 1e-10
"""The slope of the misfit, over the target's norm, below which an unknown is not worth freeing."""


def non_negative_fit(design: Array, target: Array) -> Array:
    """Return the x ≥ 0 that minimises ‖design x − target‖, by the active-set method of Lawson and Hanson."""
    norms = np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
    design = design / norms
    best = np.zeros(len(norms))
    # The number of steps is bounded, since rounding could make them cycle.
    for _ in range(3 * len(best)):
        free = best > 0
        slopes = np.where(free, 0, (target - design @ best) @ design)
        if not slopes.max() > _FLAT * np.linalg.norm(target):
            break
        free[slopes.argmax()] = True
        while True:
            trial = np.zeros(len(best))
            trial[free] = np.linalg.lstsq(design[:, free], target)[0]
            negative = np.flatnonzero(trial < 0)
            if not negative.size:
                break
            # Go towards the trial until the first unknown reaches zero, and hold that one there.
            shares = best[negative] / (best[negative] - trial[negative])
            best = np.maximum(best + shares.min() * (trial - best), 0)
            free[negative[shares.argmin()]] = False
        best = trial
    return np.asarray(best / norms)
