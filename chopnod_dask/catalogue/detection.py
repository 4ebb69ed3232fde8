"""Candidate sources: the peaks of the sky, which holds only significant emission."""

from __future__ import annotations

import math

import numpy as np
from photutils.centroids import centroid_com
from photutils.detection import find_peaks
from scipy.ndimage import gaussian_filter

from ..core.box import Box
from ..core.frame import Array
from ..files.quiet import quietly
from ..measure.sample import strips
from .apertures import reader
from .maps import Maps

SIGNIFICANT = 5.0
"""The flux over its error that a candidate needs in order to be listed."""
_RADIUS_IN_SIGMAS = 4.0
"""The sky is smoothed by less than a star that fits the aperture, so that close pairs stay apart."""


def find_candidates(maps: Maps, radius: float) -> Array:
    """Rows of (x, y), from the bottom of the image up."""
    read, half, found = reader(maps.sky), max(round(radius / 2), 1), []
    border = math.ceil(radius) + half + 1
    for strip in strips(Box.of(maps.sky.shape)):
        box = strip.grown((border, border))
        sky = np.nan_to_num(read(box))
        smooth = gaussian_filter(sky, radius / _RADIUS_IN_SIGMAS)
        # A significant source stands at least this high, if it fills the aperture evenly.
        least = 0.0 if maps.noise is None else reader(maps.noise)(box) / radius
        with quietly():
            peaks = find_peaks(smooth, np.nan_to_num(least, nan=np.inf), box_size=2 * half + 1)
        for x, y in () if peaks is None else peaks["x_peak", "y_peak"]:
            if strip.top <= y + box.top < strip.bottom and 0 <= x + box.left < strip.right:
                core = smooth[y - half : y + half + 1, x - half : x + half + 1]
                above = np.maximum(core - np.median(core), 0)
                dx, dy = centroid_com(above) - half if above.any() else (0, 0)
                found.append((x + box.left + dx, y + box.top + dy))
    return np.array(found, float).reshape(-1, 2)
