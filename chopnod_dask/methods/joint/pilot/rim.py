"""This module tells whether a frame's edge is noisier than its middle, as dithering makes it.

On wide scales, a bright source near the edge passes for such noise. Between neighbouring pixels it does not.
"""

from __future__ import annotations

import numpy as np

from ....core.frame import Array
from ....imaging.robust import fine_detail, std_about_zero
from ....kernels.smooth import blur


def has_noisy_rim(data: Array, significance: float) -> bool:
    """Return whether the finest detail is significantly stronger within 7 pixels of the edge of the data."""
    detail = fine_detail(data)
    missing = np.pad(np.isnan(detail), 1, constant_values=True).astype(data.dtype)
    near = blur(missing, 1, 2, 4)[1:-1, 1:-1] > 0
    # Only the share of large values counts, so a star weighs no more than its area.
    large = np.abs(np.nan_to_num(detail)) > std_about_zero(detail)
    rim, middle = (large[np.isfinite(detail) & part] for part in (near, ~near))
    if not (rim.size and middle.size):
        return False
    error = np.sqrt(middle.var() * (1 / rim.size + 1 / middle.size))
    return bool(rim.mean() - middle.mean() > significance * error)
