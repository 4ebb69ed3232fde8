"""A frame's noise around a place, as its residual shows it on the scale of an aperture.

Real backgrounds are calm in most places and rippled in a few. The fit's variances do not follow that: they
leave out mild ripples, and they are many times too large along the edges, where the fit is cautious.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy import fft

from ....core.box import Box
from ....core.frame import Array
from ....imaging.binning import binned
from ....imaging.filters import gaussian_blur, gaussian_mean
from ....imaging.noise import shrunk_excess
from ....model.scales import Variances, power_spectrum
from ...images.maps import Maps
from ...images.residuals import FrameResidual
from ..pixel_sum import shifted

_BAND = 3.0, 6.0
"""The σ, in pixels, of the two Gaussians whose difference is measured. It passes what an aperture does."""
_WINDOW = 14.0
"""The σ, in pixels, of the Gaussian under which the squares of that difference are averaged."""
_CHANCE_EXCESS = 0.4
"""The value of ln(measured variance / stated variance) of which half is put down to chance.

In white noise, that logarithm scatters by about 0.3.
"""
_EMPTY_SKY_LIMIT = 0.5
"""Sky is empty below this many times a pixel's noise. Above it, the residual shows the fit's errors."""
_BIN = 2
"""The factor by which the residual is binned before it is filtered, to save time."""
_CELL = 8
"""The side, in pixels, of the cells on which the result is constant."""
_TILE, _HALO = 512, 64
"""The side of the tiles that are measured at once, and the width of the rim around each, in pixels."""
_KEPT_TILES = 256
"""The number of measured tiles that are kept in memory."""


class LocalNoise:
    """The local noise of all frames of one output, which is measured tile by tile when it is asked for."""

    def __init__(self, maps: Maps) -> None:
        self._tile = lru_cache(maxsize=_KEPT_TILES)(lambda *key: _measure(maps, *key))

    def variance(self, frame: FrameResidual, box: Box, stated: float) -> float:
        """Return the variance by which the frame's spectrum is scaled in a box.

        `stated` is the fit's variance of a pixel there, from the image RESNOISE. It is kept as far as the
        difference may be chance, and so wherever little of the sky is empty.
        """
        top, bottom, left, right = box.overlap(frame.box).within(frame.box)
        row, y = divmod((top + bottom) // 2, _TILE)
        column, x = divmod((left + right) // 2, _TILE)
        sums = self._tile(frame, row, column)
        # The middle half of the box holds most of an aperture's noise.
        down, across = (bottom - top) // 4, (right - left) // 4
        y, x = y + _HALO, x + _HALO
        rows = slice(max(y - down, 0) // _CELL, (y + down) // _CELL + 1)
        part = sums[:, rows, max(x - across, 0) // _CELL : (x + across) // _CELL + 1]
        energy, empty = part.sum(axis=(1, 2)).tolist()
        if not energy > 0:
            return stated
        excess = math.log(energy / empty / stated)
        empty_share = empty / part[0].size
        return stated * math.exp(shrunk_excess(excess, _CHANCE_EXCESS / empty_share))


def _measure(maps: Maps, frame: FrameResidual, row: int, column: int) -> Array:
    """Return, for each cell of a tile and its halo, the band's energy on empty sky and that sky's area."""
    corner = frame.box.top + row * _TILE, frame.box.left + column * _TILE
    sides = (min(side - k * _TILE, _TILE) for side, k in zip(frame.box.shape, (row, column), strict=True))
    rows, columns = (-(-side // _CELL) * _CELL for side in sides)
    box = Box.of((rows, columns), corner).grown((_HALO, _HALO))
    residual, variances = frame.read(box)
    emission = sum(abs(weight) * maps.fitted(shifted(box, (-dy, -dx))) for dy, dx, weight in frame.beams)
    empty = np.square(emission) < _EMPTY_SKY_LIMIT**2 * variances
    total, share = binned(np.array([residual * empty, empty]), _BIN)
    mean = total / np.where(share, share, 1)
    fine, coarse = (gaussian_mean(mean, share, width / _BIN) for width in _BAND)
    energy = share * (fine - coarse) ** 2 / _expected(frame.variances)
    return np.array([gaussian_blur(binned(each, _CELL // _BIN), _WINDOW / _CELL) for each in (energy, share)])


@lru_cache(maxsize=64)
def _expected(variances: Variances) -> float:
    """Return the band's mean square in noise with this spectrum."""
    frequencies = 2 * np.pi * np.abs(fft.fftfreq(16 * math.ceil(_BAND[1])))
    squares = np.add.outer(frequencies**2, frequencies**2)
    fine, coarse = (np.exp(-squares * (width**2 + (_BIN**2 - 1) / 12) / 2) for width in _BAND)
    return float(np.mean(power_spectrum(variances, frequencies, frequencies) * (fine - coarse) ** 2))
