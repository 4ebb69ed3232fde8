"""The copies that a frame holds of its own bright sources.

With g the detail of one band and p the part of g that rises above the noise,

    C(d) = Σ p(x) g(x + d) / Σ p(x) g(x)

is the mean brightness at an offset d from a source, as a share of the source's. A negative beam is
a narrow trough of C: −½ at ±h for three beams, −1 at c for chopping alone, and −½ at ±c and ±n for four.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..core.box import Box
from ..core.frame import Array
from .bands import Band

_THRESHOLD = 2.5
"""Standard deviations above which a pixel counts as a source."""
_CLEARANCE = 2.5
"""Half-widths by which a trough lies from the source. A smooth sky, chopped, has troughs at 1 to 2."""


class Echo(NamedTuple):
    """C at one offset, which is in the pixels of the band."""

    offset: Array
    """(dx, dy)"""
    depth: float
    """−C."""
    cover: float
    """The share of the sources for which this offset falls on data."""

    @property
    def strength(self) -> float:
        """The depth that it would have if it fell on data for all the sources."""
        return self.depth / max(self.cover, 0.05)


class Echoes:
    """C for one band, out to `reach` of its pixels."""

    def __init__(self, band: Band, reach: int) -> None:
        detail, self._seen = band.detail, band.seen
        sample = np.abs(detail[band.seen > 0.5])
        spread = 1.4826 * np.median(sample[:: sample.size // 2048 + 1]) if sample.size else np.inf
        # Without noise, the floor keeps the rings around negative beams from counting as sources.
        sources = np.maximum(detail - max(_THRESHOLD * spread, 0.05 * detail.max()), 0)
        self._where = np.nonzero(sources)
        self._power = (sources * detail)[self._where].astype(np.float64)
        self.binning = band.binning
        self._centre = rows, columns = tuple(min(side - 1, reach) for side in detail.shape)
        self._map: Array = np.zeros((2 * rows + 1, 2 * columns + 1), np.float32)
        self.noise = np.inf
        """The scatter of C in a random image with the same power spectrum."""
        if (total := self._power.sum()) > 0:
            size = _fast(detail.shape[0] + rows), _fast(detail.shape[1] + columns)
            spectrum = (
                np.fft.rfft2(detail / detail.max(), size) * np.fft.rfft2(sources / detail.max(), size).conj()
            )
            whole = np.fft.irfft2(spectrum, size)
            whole /= whole[0, 0]
            self._map = np.roll(whole, self._centre, (0, 1))[: 2 * rows + 1, : 2 * columns + 1]
            self.noise = math.sqrt(np.square(whole).sum() / band.seen.sum())
            self._power /= total

    def troughs(self, count: int, least: float) -> list[Echo]:
        """The deepest troughs that could be beams and are at least `least` deep, deepest first."""
        inner = self._map[1:-1, 1:-1]
        rows, columns = (index + 1 for index in np.divmod(np.flatnonzero(inner < -least), inner.shape[1]))
        values = self._map[rows, columns]
        around = [self._map[rows + i, columns + j] for i in (-1, 0, 1) for j in (-1, 0, 1)]
        lowest = np.flatnonzero(values <= np.min(around, axis=0))
        deepest = lowest[np.argsort(values[lowest], kind="stable")][: 3 * count]
        places = [(int(rows[k]), int(columns[k])) for k in deepest]
        return [self._echo(*place) for place in places if self._is_narrow(*place)][:count]

    def near(self, offset: Array, within: float, sign: int = 1) -> Echo:
        """The deepest point within a distance of an offset; the highest for a sign of −1."""
        row, column = (round(float(at + step)) for at, step in zip(self._centre, offset[::-1], strict=True))
        radius = max(round(within), 1)
        box = Box.of((1, 1), (row, column)).grown((radius, radius)).overlap(self._inside)
        if not box.area:
            return Echo(offset, 0.0, 0.0)
        i, j = np.unravel_index(np.argmin(sign * self._map[box.slices]), box.shape)
        echo = self._echo(box.top + int(i), box.left + int(j))
        return echo._replace(cover=min(echo.cover, self._cover(row, column)))

    @property
    def _inside(self) -> Box:
        return Box.of(self._map.shape).grown((-1, -1))

    def _echo(self, row: int, column: int) -> Echo:
        """Located between pixels by the quadratic through the nine values around it."""
        patch = self._map[row - 1 : row + 2, column - 1 : column + 2].astype(np.float64)
        slope = np.array([patch[1, 2] - patch[1, 0], patch[2, 1] - patch[0, 1]]) / 2
        xx, yy = patch[1] @ (1, -2, 1), patch[:, 1] @ (1, -2, 1)
        xy = (patch[0, 0] + patch[2, 2] - patch[0, 2] - patch[2, 0]) / 4
        shift = np.zeros(2)
        if (determinant := xx * yy - xy**2) > 0:
            shift = np.clip(np.array([[-yy, xy], [xy, -xx]]) @ slope / determinant, -1, 1)
        offset = np.array([column - self._centre[1], row - self._centre[0]]) + shift
        return Echo(offset, -float(patch[1, 1] + slope @ shift / 2), self._cover(row, column))

    def _cover(self, row: int, column: int) -> float:
        y, x = self._where[0] + (row - self._centre[0]), self._where[1] + (column - self._centre[1])
        inside = (y >= 0) & (y < self._seen.shape[0]) & (x >= 0) & (x < self._seen.shape[1])
        return float(self._power[inside] @ self._seen[y[inside], x[inside]])

    def _is_narrow(self, row: int, column: int) -> bool:
        """Whether C rises to half the depth on a ring that lies well clear of the source."""
        radius = min(int(math.hypot(row - self._centre[0], column - self._centre[1]) / _CLEARANCE), 10)
        box = Box.of((1, 1), (row, column)).grown((radius, radius)).overlap(Box.of(self._map.shape))
        y, x = np.ogrid[box.top - row : box.bottom - row, box.left - column : box.right - column]
        rings = np.rint(np.hypot(y, x))[self._map[box.slices] < self._map[row, column] / 2]
        return len(set(rings[rings <= radius].tolist())) <= radius


def _fast(length: int) -> int:
    """The next length that the FFT handles quickly."""
    return min(odd << max(math.ceil(math.log2(length / odd)), 0) for odd in (1, 3, 5, 9, 15))
