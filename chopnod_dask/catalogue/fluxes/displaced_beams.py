"""The flux that the negative beams of other sky put into an aperture, which decides flag 2."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.box import Box, Shape
from ...core.frame import Array
from ..images.maps import Maps
from ..uncertainty.pixel_sum import Windows

WORST_GHOST = 0.05
"""The largest share of a displaced beam that may be left in the sky.

It bounds the ghosts of the real sources in docs/accuracy.md.
"""
_READ_COST = 10_000
"""The number of pixels that can be copied in the time that one more read of the sky takes."""
_MOST_PIXELS = 2**20
"""The most pixels of the sky that are held at once, unless one window for each place has more."""


class DisplacedBeams:
    """The displaced beams of all the frames of one image, at whole pixels."""

    def __init__(self, maps: Maps) -> None:
        self._maps = maps
        patterns = [pattern.beams for pattern in maps.patterns]
        beams = [
            (number, -int(dy), -int(dx), weight / central.weight)
            for number, (central, *others) in enumerate(patterns)
            for dx, dy, weight in others
        ]
        table = np.reshape(beams, (-1, 4))
        self._offsets, self._offset_of_beam = np.unique(
            table[:, 1:3].astype(int), axis=0, return_inverse=True
        )
        self._gains = table[:, 3]
        self._first_beams = np.unique(table[:, 0], return_index=True)[1]

    def fluxes(self, windows: Windows) -> Array:
        """Return the most flux that any frame's displaced beams put into each aperture, in the sky's unit."""
        if not len(self._offsets):
            return np.zeros(windows.areas.shape)
        places, apertures, height, width = windows.weights.shape
        weights = windows.weights.reshape(places, apertures, -1)
        step = max(_MOST_PIXELS // (places * height * width), 1)
        sums = []
        for start in range(0, len(self._offsets), step):
            corners = windows.corners[:, None] + self._offsets[start : start + step]
            sky = self._sky(corners.reshape(-1, 2), (height, width)).reshape(places, -1, height * width)
            sums.append(np.einsum("pai,poi->pao", weights, sky))
        by_beam = np.dstack(sums)[..., self._offset_of_beam.ravel()] * self._gains
        return np.asarray(np.abs(np.add.reduceat(by_beam, self._first_beams, axis=2)).max(axis=2))

    def _sky(self, corners: Array, shape: Shape) -> Array:
        """Return the fitted sky in a window at each corner. Windows that crowd together are read as one."""
        (top, left), (bottom, right) = corners.min(axis=0).tolist(), (corners.max(axis=0) + shape).tolist()
        whole = Box(top, bottom, left, right)
        if whole.area > len(corners) * (shape[0] * shape[1] + _READ_COST):
            return np.array([self._maps.fitted(Box.of(shape, corner)) for corner in corners.tolist()])
        rows, columns = (corners - (top, left)).T
        return np.asarray(sliding_window_view(self._maps.fitted(whole), shape)[rows, columns])
