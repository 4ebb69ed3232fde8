"""Least squares with a sign constraint."""

from __future__ import annotations

import numpy as np

from ..core.frame import Array


def non_negative_fit(design: Array, target: Array) -> Array:
    """The x ≥ 0 that minimises ‖design x − target‖. SciPy's `nnls` can cycle without end before 1.15."""
    from scipy.optimize import lsq_linear

    norms = np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
    return np.asarray(lsq_linear(design / norms, target, (0, np.inf), "bvls").x.clip(0) / norms)
