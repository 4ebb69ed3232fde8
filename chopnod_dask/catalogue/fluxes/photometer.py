"""The fluxes of apertures on one image, with their errors and their flags, for many places at once.

The plain flux is Σ cover × (pixel − background), where a pixel's cover is its share inside the aperture and
the background is the median of a ring. A model from `uncertainty/` then gives the error. On an output it also
replaces the flux, by one that it solves for from the fitted sky and the residuals.
"""

from __future__ import annotations

import enum
from collections.abc import Iterable, Iterator
from itertools import compress, groupby, islice
from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.box import Box
from ...core.frame import Array
from ...core.problems import Gravity
from ..images.maps import Maps
from ..targets.masks import Ellipse, Masks
from ..uncertainty.blanks import BlankApertures
from ..uncertainty.pixel_sum import PixelSum, Windows
from .blending import NEGLIGIBLE
from .displaced_beams import WORST_GHOST, DisplacedBeams
from .unseen_beams import UnseenBeams

if TYPE_CHECKING:
    from ..uncertainty.kriging.estimator import Kriging

_ROUNDING_AREA = 0.01
"""The area, in pixels, that an aperture may lack through rounding without counting as cut by an edge."""
_JOINED_WEIGHTS = 2**20
"""About the number of weights in a batch on an output."""


class Flag(enum.IntFlag):
    """The bits of the catalogue's column `flag`, which `MEANINGS` puts in words."""

    EDGE = 1
    BEAM = 2
    OUTSIDE = 4
    NO_ERROR = 8
    SATURATED = 16
    NO_THROW = 32
    DOUBTFUL = 64
    BLENDED = 128
    GROWING = 256


MEANINGS = {
    Flag.EDGE: "at an edge",
    Flag.BEAM: "in a bright source's beam",
    Flag.OUTSIDE: "off the data",
    Flag.NO_ERROR: "error unknown",
    Flag.SATURATED: "saturated",
    Flag.NO_THROW: "throw unknown",
    Flag.DOUBTFUL: "from a doubtful sky",
    Flag.BLENDED: "blended with another source",
    Flag.GROWING: "still growing at the largest radius",
}
_HARMLESS_WARNINGS = frozenset({
    # These have flags of their own, for the fluxes that they touch.
    "saturated", "throw-missing",
    # These were put right, or only cost depth, which the errors show.
    "sign-reversed", "wrapped-integers", "throw-overruled", "repeats-left-out", "nods-left-out",
    "unfinished-observation", "off-grid", "errors-ignored", "map-unused",
    # These say that a field shows no source, and its upper limits hold all the same.
    "empty-sky", "throw-unconfirmed",
})  # fmt: skip
"""The codes of the warnings that do not set `Flag.DOUBTFUL`, unless they are of the gravity `wrong`."""


class Photometer:
    """Measures apertures on one image. Several threads may use it at once."""

    def __init__(self, maps: Maps) -> None:
        self._maps = maps
        self.error_model = _error_model(maps)
        self._displaced_beams = DisplacedBeams(maps)
        self._saturated = np.array(maps.saturated, float).reshape(-1, 3)
        self._unseen_beams = UnseenBeams(maps)
        self._warnings = [
            (problem.code, maps.extents.get(problem, maps.box).overlap(maps.box))
            for problem in maps.problems
            if problem.gravity is Gravity.WRONG or problem.code not in _HARMLESS_WARNINGS
        ]
        """The code of each warning that flags fluxes, with the part of the image to which it applies."""

    def measure(self, batches: Iterable[Masks], box: Box) -> Array:
        """Return the measurements, as `unmeasured` describes them, of all the places in these batches.

        `box` must hold all their windows. Its pixels are read once.
        """
        maps = self._maps
        image = maps.read(maps.measured, box)
        noise = None
        if isinstance(self.error_model, BlankApertures) and maps.noise is not None:
            noise = maps.read(maps.noise, box)
        found = []
        for masks in _joined(batches) if maps.residuals else batches:
            rows, columns = (masks.corners - (box.top, box.left)).T
            shape = masks.inside.shape[2:]
            own_noise = None if noise is None else sliding_window_view(noise, shape)[rows, columns]
            found.append(self._measure(masks, sliding_window_view(image, shape)[rows, columns], own_noise))
        return np.concatenate(found)

    def _measure(self, masks: Masks, image: Array, noise: Array | None) -> Array:
        """Measure one batch, given its windows of the image and of the noise."""
        windows, fluxes, backgrounds = _plain_sums(masks, image)
        has_data = windows.areas > 0
        if isinstance(self.error_model, BlankApertures):
            errors = np.where(np.isnan(fluxes), np.nan, self.error_model.errors(windows, noise))
        else:
            fluxes, errors = self.error_model.estimate_places(windows.weights, windows.corners, fluxes)

        tolerances = np.fmax(errors, NEGLIGIBLE * np.abs(fluxes))
        doubts = self._doubts(masks)[:, None]
        is_saturated = self._is_saturated(masks)
        is_ring_cut = windows.counts < masks.background_areas / 2
        conditions = {
            Flag.EDGE: (windows.areas < masks.areas - _ROUNDING_AREA) | is_ring_cut[:, None],
            Flag.BEAM: WORST_GHOST * self._displaced_beams.fluxes(windows) > tolerances,
            Flag.NO_ERROR: np.isnan(errors),
            Flag.SATURATED: is_saturated,
            Flag.NO_THROW: self._may_hide_beam(masks, windows, errors, tolerances),
            Flag.DOUBTFUL: doubts != "",
        }
        flags = sum(flag.value * is_met for flag, is_met in conditions.items())
        without_data = np.where(is_saturated, Flag.SATURATED | Flag.NO_ERROR, Flag.OUTSIDE)

        found = unmeasured(fluxes.shape)
        found["flux"], found["error"], found["area"] = fluxes, errors, windows.areas
        found["background"] = np.where(has_data, backgrounds[:, None], np.nan)
        found["flag"] = np.where(has_data, flags, without_data)
        found["doubts"] = np.where(has_data, doubts, "")
        return found

    def _may_hide_beam(self, masks: Masks, windows: Windows, errors: Array, tolerances: Array) -> Array:
        """Tell whether a beam of an unknown throw could lie in each aperture."""
        may_hide = np.zeros(errors.shape, bool)
        for place in np.flatnonzero(windows.areas.any(axis=1)).tolist() if self._maps.throw_missing else ():
            window = masks.window(place)
            box = window.overlap(self._maps.box)
            for k in np.flatnonzero(windows.areas[place]):
                own = PixelSum(box, windows.weights[place, k][box.within(window).slices])
                may_hide[place, k] = self._unseen_beams.could_hide(
                    own, errors[place, k], tolerances[place, k]
                )
        return may_hide

    def _doubts(self, masks: Masks) -> Array:
        """Return for each place the codes of the warnings that apply there, with spaces between them."""
        if not self._warnings:
            return np.full(len(masks.corners), "", object)
        codes, boxes = zip(*self._warnings, strict=True)
        applies = _overlaps(masks, *np.transpose(boxes))
        return np.array([" ".join(dict.fromkeys(compress(codes, row))) for row in applies.tolist()], object)

    def _is_saturated(self, masks: Masks) -> Array:
        """Tell whether each aperture holds a part of a saturated core."""
        is_saturated = np.zeros(masks.areas.shape, bool)
        x, y, radius = self._saturated.T
        radius = np.maximum(radius, 0.5)
        for place, core in np.argwhere(
            _overlaps(masks, y - radius, y + radius + 1, x - radius, x + radius + 1)
        ):
            cover = Ellipse().cover(masks.window(place), x[core], y[core], radius[core])
            is_saturated[place] |= np.any(masks.inside[place] * cover, axis=(1, 2))
        return is_saturated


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


def _error_model(maps: Maps) -> Kriging | BlankApertures:
    if not maps.residuals:
        return BlankApertures(maps)
    from ..uncertainty.kriging.estimator import Kriging  # Plain images need not wait for its kernels.

    return Kriging(maps)


def _joined(batches: Iterable[Masks]) -> Iterator[Masks]:
    """Yield the same places in larger batches, since kriging takes a millisecond for each batch."""
    for _, alike in groupby(batches, lambda masks: (masks.inside.shape[1:], masks.background is None)):
        for first in alike:
            more = islice(alike, max(_JOINED_WEIGHTS // first.inside.size - 1, 0))  # noqa: B031
            fields = zip(first, *more, strict=True)
            yield Masks._make(None if each[0] is None else np.concatenate(each) for each in fields)


def _plain_sums(masks: Masks, image: Array) -> tuple[Windows, Array, Array]:
    """Return the weights, the plain fluxes and the backgrounds. A flux without any data is NaN."""
    count, apertures = masks.areas.shape
    valid = np.isfinite(image)
    weights = masks.inside * valid[:, None]
    areas = weights.sum(axis=(2, 3))
    values = np.where(valid, image, 0).reshape(count, 1, -1)
    fluxes = np.where(
        areas > 0, np.einsum("...i,...i", weights.reshape(count, apertures, -1), values), np.nan
    )
    if masks.background is None:
        no_rings = np.full((count, 1), np.nan), np.zeros(count, int)
        return Windows(weights, masks.corners, areas, *no_rings), fluxes, np.zeros(count)
    ring = masks.background & valid
    counts = np.count_nonzero(ring.reshape(count, -1), axis=1)
    rings = np.full((count, counts.max() + 1), np.inf)
    is_filled = np.arange(rings.shape[1]) < counts[:, None]
    rings[is_filled] = image[ring]
    rings.sort()
    rings[~is_filled] = np.nan
    weights -= (areas / np.maximum(counts, 1)[:, None])[..., None, None] * ring[:, None]
    windows = Windows(weights, masks.corners, areas, rings, counts)
    backgrounds = windows.medians
    return windows, fluxes - areas * backgrounds[:, None], backgrounds


def _overlaps(masks: Masks, top: Array, bottom: Array, left: Array, right: Array) -> Array:
    """Tell whether each window overlaps each of these boxes, with a row for each window."""
    rows, columns = masks.corners.T[..., None]
    height, width = masks.inside.shape[2:]
    return np.asarray((rows < bottom) & (top < rows + height) & (columns < right) & (left < columns + width))
