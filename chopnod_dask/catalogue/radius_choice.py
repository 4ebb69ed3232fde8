"""Choosing each source's radius where its curve of growth levels off, as --choose-radius asks."""

from __future__ import annotations

import math

import numpy as np
from astropy.table import Table

from ..options.apertures import RADIUS_STEP
from .fluxes.flags import DETECTED, Flag
from .stacking import source_numbers

_LEVEL_SLOPE = math.log(1.1) / math.log(RADIUS_STEP)
"""The logarithmic slope under which a curve counts as level: one step in radius adds a tenth to the flux.

This is the rule of sedcreator (github.com/fedriani/sedcreator), which many mid-infrared papers use.
"""


def at_chosen_radii(catalogue: Table, count: int) -> Table:
    """Keep one of the `count` rows that each source has on each image, the first at which its curve is level.

    A colour needs one aperture in all bands, so the largest choice of any image holds for all. A source that
    is detected on none keeps the middle radius.
    """
    flux, error, radius = (
        np.ma.filled(catalogue[name], np.nan).view(np.ndarray).reshape(-1, count)
        for name in ("flux", "flux_error", "radius")
    )
    # A flux without a known error counts as detected, since an image without noise has none.
    is_detected = (flux > 0) & ~(flux < DETECTED * error)
    is_level = np.zeros_like(is_detected)
    most_growth = (radius[:, 1:] / radius[:, :-1]) ** _LEVEL_SLOPE
    is_level[:, :-1] = is_detected[:, :-1] & (flux[:, 1:] < flux[:, :-1] * most_growth)
    last_detected = np.where(is_detected, np.arange(count), -1).max(axis=1)
    own = np.where(is_level.any(axis=1), is_level.argmax(axis=1), last_detected)

    source = source_numbers(catalogue[::count])
    common = np.full(len(source), -1)
    np.maximum.at(common, source, own)
    common[common < 0] = (count - 1) // 2

    chosen = catalogue[np.arange(len(own)) * count + common[source]]
    chosen["flag"][own == count - 1] |= Flag.GROWING
    return chosen
