"""Finding each nod A its nod B, so that a lost nod costs only its own pair."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from ...core.beams import Offset
from ...core.frame import Array

_STALE = 3.0
"""Nods this many times farther apart in time than is usual see different backgrounds."""
_SAME_PLACE = 1.5
"""Pixels by which commanded offsets may differ through rounding."""


def pair_nods(
    first: Sequence[float], second: Sequence[float], allowed: Array | None = None
) -> list[tuple[int, int]]:
    """Indices into the times of the nods A and of the nods B, for the pairs that are closest in time.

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
    """Which nods A and B were taken at one jitter position, from their rows of offsets (dx, dy).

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
