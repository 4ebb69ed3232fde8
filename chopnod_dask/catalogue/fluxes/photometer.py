"""The fluxes of apertures on one image, with their errors, for many places at once.

The plain flux is Σ cover × (pixel − background), where a pixel's cover is its share inside the aperture and
the background is the median of a ring. On a plain image that is the flux, and `uncertainty/blanks.py` gives
its error. On an output, `uncertainty/kriging/estimator.py` takes the same weights, and solves for both the
flux and its error from the fitted sky and the frames' residuals.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.box import Box
from ...core.frame import Array
from ...imaging.binning import bin_means, bin_sums, binned_box, pixels_of, repeated
from ..images.maps import Maps
from ..targets.circles import Masks
from ..uncertainty.blanks import BlankApertures
from ..uncertainty.pixel_sum import Windows
from .flags import Flag, Flagger

if TYPE_CHECKING:
    from ..uncertainty.kriging.estimator import Kriging

_PLAIN_BATCH, _KRIGED_BATCH = 2**16, 2**20
"""The number of weights in a batch. Small ones stay in the cache, but kriging has a cost for each batch."""


def unmeasured(shape: tuple[int, ...]) -> Array:
    """Return the measurements of apertures that are off the image, with the shape (places, apertures).

    Measurements are a structured array with these fields:

    - `flux` is the flux above the background, in the image's unit times pixels.
    - `error` is its standard error, which is NaN if the data cannot tell it.
    - `background` is the median of the background's pixels. On an output it is that of RESTORED.
    - `area` is the area of the part of the aperture that has data, in pixels.
    - `flag` is the sum of the members of `Flag` that apply.
    - `doubts` has the codes of the warnings behind `Flag.DOUBTFUL`, with spaces between them.
    """
    numbers = [(name, float) for name in ("flux", "error", "background", "area")]
    found = np.zeros(shape, [*numbers, ("flag", np.int16), ("doubts", object)])
    found[...] = (np.nan, np.nan, np.nan, 0.0, Flag.OUTSIDE.value, "")
    return found


class Photometer:
    """Measures apertures on one image. Several threads may use it at once."""

    def __init__(self, maps: Maps) -> None:
        self._maps = maps
        self._flagger = Flagger(maps)
        self.error_model = _error_model(maps)
        self.batch_size = _KRIGED_BATCH if maps.residuals else _PLAIN_BATCH

    def measure(self, batches: Iterable[Masks], box: Box) -> Array:
        """Return the measurements, as `unmeasured` describes them, of all the places in these batches.

        `box` must hold all their windows. Its pixels are read once.
        """
        maps, model = self._maps, self.error_model
        image = maps.read(maps.measured, box)
        noise = None if maps.residuals or maps.noise is None else maps.read(maps.noise, box)
        measurements = []
        for masks in batches:
            windows, fluxes, backgrounds = _plain_sums(masks, _windows_of(image, box, masks))
            if isinstance(model, BlankApertures):
                errors = model.errors(windows, None if noise is None else _windows_of(noise, box, masks))
                errors[np.isnan(fluxes)] = np.nan
            else:
                fluxes, errors = model.estimate_places(windows.weights, windows.corners, fluxes)
            found = unmeasured(fluxes.shape)
            found["flux"], found["error"], found["area"] = fluxes, errors, windows.areas
            found["background"] = np.where(windows.areas > 0, backgrounds[:, None], np.nan)
            found["flag"], found["doubts"] = self._flagger.flags(masks, windows, fluxes, errors)
            measurements.append(found)
        return np.concatenate(measurements)


def _error_model(maps: Maps) -> Kriging | BlankApertures:
    if not maps.residuals:
        return BlankApertures(maps)
    from ..uncertainty.kriging.estimator import Kriging  # Plain images need not wait for its kernels.

    return Kriging(maps)


def _windows_of(image: Array, box: Box, masks: Masks) -> Array:
    """Return each place's window of an image that fills this box."""
    rows, columns = (masks.corners - (box.top, box.left)).T
    return np.asarray(sliding_window_view(image, masks.inside.shape[2:])[rows, columns])


def _plain_sums(masks: Masks, image: Array) -> tuple[Windows, Array, Array]:
    """Return the weights, the plain fluxes and the backgrounds. A flux without any data is NaN.

    A weight is a pixel's cover in the aperture, and negative in the ring, so that a place's weights sum to 0.
    """
    count, apertures = masks.areas.shape
    valid = np.isfinite(image)
    weights = masks.inside * valid[:, None].astype(float)
    areas = weights.sum(axis=(2, 3))
    values = np.where(valid, image, 0).reshape(count, 1, -1)
    sums = np.where(areas > 0, np.einsum("...i,...i", weights.reshape(count, apertures, -1), values), np.nan)
    if masks.background is None:
        no_rings = np.full((count, 1), np.nan), np.zeros(count, int)
        return Windows(weights, masks.corners, areas, *no_rings), sums, np.zeros(count)
    ring = masks.background & valid
    counts = np.count_nonzero(ring.reshape(count, -1), axis=1)
    rings = np.full((count, counts.max() + 1), np.inf)
    is_filled = np.arange(rings.shape[1]) < counts[:, None]
    rings[is_filled] = image[ring]
    rings.sort()
    rings[~is_filled] = np.nan
    # The error models take the flux for a weighted sum, in which the ring's mean stands for its median.
    shares = areas / np.maximum(counts, 1)[:, None]
    np.subtract(weights, shares[..., None, None], out=weights, where=ring[:, None])
    windows = Windows(weights, masks.corners, areas, rings, counts)
    backgrounds = windows.medians
    return windows, sums - areas * backgrounds[:, None], backgrounds


class BinnedPhotometer:
    """Measures an output of resampled frames in the bins of its fit, whose noise is independent."""

    batch_size = _PLAIN_BATCH

    def __init__(self, maps: Maps) -> None:
        self._maps = maps
        self._photometer = Photometer(maps.in_bins)
        self.error_model = self._photometer.error_model

    def measure(self, batches: Iterable[Masks], box: Box) -> Array:
        """Do what `Photometer.measure` does. The masks, fluxes and areas are in the image's own pixels."""
        factor = self._maps.binning
        places, losses = zip(
            *(self._in_bins(masks, place) for masks in batches for place in range(len(masks.corners))),
            strict=True,
        )
        order = sorted(range(len(places)), key=lambda place: places[place].inside.shape)
        found = self._photometer.measure(_joined(places[place] for place in order), binned_box(box, factor))
        found = found[np.argsort(order)]
        for name in "flux", "error", "area":
            found[name] *= factor**2
        found["flux"] += losses
        return found

    def _in_bins(self, masks: Masks, place: int) -> tuple[Masks, Array]:
        """Return one place's masks in bins, and the flux that each aperture loses by that.

        An aperture's edge cuts through bins, in which the light is not spread evenly.
        """
        factor = self._maps.binning
        size = factor**2
        window = masks.window(place)
        bins = binned_box(window, factor)
        box = pixels_of(bins, factor)
        own = window.within(box).slices

        def shares(weights: Array) -> Array:
            padded = np.zeros(box.shape)
            padded[own] = weights
            return bin_sums(padded, factor) / size

        ring = None
        if masks.background is not None:
            # A ring that is thinner than a bin fills none of them by half.
            cover = shares(masks.background[place])
            ring = (cover > 0) & (2 * cover >= cover.max())
        inside = list(map(shares, masks.inside[place]))
        binned = Masks.of(bins, inside, masks.areas[place] / size, ring, masks.background_areas[place] / size)
        image = self._maps.read(self._maps.measured, box)
        detail = np.nan_to_num(image - repeated(bin_means(image, factor), factor))
        return binned, np.einsum("kij,ij->k", masks.inside[place], detail[own])


def _joined(places: Iterable[Masks]) -> Iterator[Masks]:
    """Yield single places in batches, as far as those that follow each other have windows of one shape."""
    for _, alike in groupby(places, lambda masks: masks.inside.shape):
        for first in alike:
            more = islice(alike, max(_KRIGED_BATCH // first.inside.size - 1, 0))  # noqa: B031
            fields = zip(first, *more, strict=True)
            yield Masks._make(None if each[0] is None else np.concatenate(each) for each in fields)
