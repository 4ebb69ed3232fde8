"""Flagging the apertures that also hold another source, which shows as a second peak or is itself listed."""

from __future__ import annotations

import itertools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.frame import Array
from ...imaging.peaks import WING_HEIGHT
from ..images.maps import Maps
from ..targets.circles import Circles, box_of
from .flags import DETECTED, NEGLIGIBLE, Flag

_PEAK_REACH = 1.5
"""The distance, in the largest radius, to which peaks are sought."""
_PEAK_HEIGHT = 2.5
"""The height that a smoothed peak needs, in a pixel's noise. It is over 6 times the smoothed noise."""
_DIP = 0.1
"""The least depth of the dip between two peaks, as a share of the lower one."""
_BATCH_PIXELS = 2**16


def flag_other_peaks(maps: Maps, circles: Circles, measurements: Array) -> None:
    """Flag as blended each aperture that has the light of a peak other than the one nearest its centre.

    The peak must be significant, be parted from that one by a dip, and be too high to be one of its rings.
    """
    radii = circles.radii * circles.units[:, :1]
    found = measurements[:, : radii.shape[1]]
    limits = _PEAK_HEIGHT * np.fmin.reduce(found["error"] / np.sqrt(np.maximum(found["area"], 1)), axis=1)
    reaches = np.minimum(np.ceil(_PEAK_REACH * radii[:, -1]) + 2, max(maps.box.shape)).astype(int)
    centres = np.column_stack([circles.y, circles.x])
    nearest = np.rint(centres).astype(int)
    box = box_of(circles.x, circles.y).grown((int(reaches.max()),) * 2)
    image = maps.read(maps.measured, box).astype(np.float32)
    clear = np.full(len(radii), np.inf)
    for reach in np.unique(reaches).tolist():
        windows = sliding_window_view(image, (2 * reach + 1,) * 2)
        rows = np.flatnonzero((reaches == reach) & (limits > 0))
        for batch in np.array_split(rows, len(rows) * windows[0, 0].size // _BATCH_PIXELS + 1):
            chosen = windows[*(nearest[batch] - reach - (box.top, box.left)).T]
            # With the places along the last axis in memory, NumPy's inner loops are long.
            chosen = np.asfortranarray(chosen)
            chosen -= found["background"][batch, -1, None, None].astype(np.float32)
            clear[batch] = _clear_radii(chosen, centres[batch] - nearest[batch] + reach - 1, limits[batch])
    found["flag"][(radii > clear[:, None]) & (found["area"] > 0)] |= Flag.BLENDED.value


def _clear_radii(windows: Array, centres: Array, limits: Array) -> Array:
    """Return the radius at which each window's first other peak comes within one FWHM of the aperture."""
    smooth = windows[:, :-2] + 2 * windows[:, 1:-1] + windows[:, 2:]
    smooth = (smooth[:, :, :-2] + 2 * smooth[:, :, 1:-1] + smooth[:, :, 2:]) / 16
    across = np.maximum(smooth[:, :, :-2], smooth[:, :, 2:])
    inner = smooth[:, 1:-1, 1:-1]
    around = np.maximum(np.maximum(across[:, :-2], across[:, 2:]), across[:, 1:-1])
    around = np.maximum(around, np.maximum(smooth[:, :-2, 1:-1], smooth[:, 2:, 1:-1]))
    window, *places = np.nonzero((inner >= around) & (inner > limits[:, None, None]))
    clear = np.full(len(windows), np.inf)
    peaks = np.transpose(places) + 1
    distances = np.hypot(*(peaks - centres[window]).T)
    order = np.lexsort((distances, window))
    window, peaks, distances = window[order], peaks[order], distances[order]
    first = np.searchsorted(window, window)
    others = np.flatnonzero(first != np.arange(len(window)))
    if not others.size:
        return clear
    heights = smooth[window, *peaks.T]
    highest = np.zeros(len(windows), np.float32)
    np.maximum.at(highest, window, heights)
    fwhm = 2 * np.sqrt(np.count_nonzero(smooth >= highest[:, None, None] / 2, axis=(1, 2)) / math.pi)
    own, window = first[others], window[others]
    lower = np.minimum(heights[own], heights[others])
    steps = np.linspace(0.2, 0.8, 7)[:, None, None] * (peaks[others] - peaks[own])
    dips = lower - smooth[window, *np.rint(peaks[own] + steps).astype(int).transpose(2, 0, 1)].min(axis=0)
    apart = np.hypot(*(peaks[others] - peaks[own]).T) / fwhm[window]
    is_source = dips > np.maximum(_DIP * lower, limits[window])
    is_source &= heights[others] > heights[own] * np.maximum(WING_HEIGHT / apart**3, NEGLIGIBLE)
    np.minimum.at(clear, window[is_source], (distances[others] - fwhm[window])[is_source])
    return clear


def flag_other_places(circles: Circles, measurements: Array) -> None:
    """Flag as blended each aperture with a significant flux in which another of the places lies.

    That finds the pairs which are too close to show two peaks. A place that is repeated is no other one.
    """
    radii = circles.radii * circles.units[:, :1]
    found = measurements[:, : radii.shape[1]]
    rows = np.flatnonzero(found["area"][:, -1] > 0)
    widest = radii[rows].max(initial=1)
    nearest = np.full(len(radii), np.inf)
    # Two places within `widest` of each other share a strip of twice that height, in one of two sets.
    for shift in 0, widest:
        strips = (circles.y[rows] + shift) // (2 * widest)
        order = np.lexsort((circles.x[rows], strips))
        ordered, strips = rows[order], strips[order]
        x, y = circles.x[ordered], circles.y[ordered]
        for lag in itertools.count(1):
            (pairs,) = np.nonzero((strips[lag:] == strips[:-lag]) & (x[lag:] - x[:-lag] < widest))
            if not pairs.size:
                break
            apart = np.hypot(x[pairs + lag] - x[pairs], y[pairs + lag] - y[pairs])
            for each in ordered[pairs], ordered[pairs + lag]:
                nearest[each] = np.minimum(nearest[each], np.where(apart > 1, apart, np.inf))
    found["flag"][(radii > nearest[:, None]) & (found["flux"] > DETECTED * found["error"])] |= (
        Flag.BLENDED.value
    )
