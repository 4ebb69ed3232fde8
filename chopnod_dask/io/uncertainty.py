"""What the values of an error plane mean. It is settled here, once, for every method.

                          standard deviation or variance     inverse variance
    the pixel is missing  negative or infinite               negative or zero
    its error is unknown  zero or NaN                        infinite or NaN

No error is negative, so pipelines use such values to flag pixels. An error of zero would outweigh all the
other pixels, and means in practice that none was computed.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..core.frame import Array
from .keywords import Keywords
from .pixels import Derived, Section
from .units import conversion, parse_unit
from .wcs import pixel_area

ErrorKind = Literal["sigma", "variance", "weight"]

UNCERTAINTY_TYPES: dict[str, ErrorKind] = {
    "STDDEVUNCERTAINTY": "sigma",
    "VARIANCEUNCERTAINTY": "variance",
    "INVERSEVARIANCE": "weight",
}
"""The kind of error that each of Astropy's classes holds, by the name that CCDData writes in UTYPE."""
_POWER_OF_SIGMA = {"sigma": 1, "variance": 2, "weight": -2}


@dataclass(frozen=True)
class Variance(Derived):
    """The variance that an error plane gives: positive and finite, or else NaN."""

    holds: ErrorKind
    factor: float = 1.0
    """The factor that turns the standard deviation into the unit of the image."""

    def __getitem__(self, section: Section, /) -> Array:
        values = np.asarray(self.pixels[section], np.float64)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            variance = values ** (2 // _POWER_OF_SIGMA[self.holds]) * self.factor**2
        return np.where((values > 0) & (variance > 0) & (variance < np.inf), variance, np.nan)

    def uninformative(self, section: Section) -> Array:
        """Return a mask of the pixels that, by the error plane, hold no information."""
        values = np.asarray(self.pixels[section])
        return values <= 0 if self.holds == "weight" else (values < 0) | (values == np.inf)


@dataclass(frozen=True)
class Informative(Derived):
    """An image with NaN wherever its error plane says that it holds no information."""

    variance: Variance

    def __getitem__(self, section: Section, /) -> Array:
        values = np.asarray(self.pixels[section])
        missing = self.variance.uninformative(section)
        return np.where(missing, np.nan, values) if missing.any() else values


def error_factor(unit: str, holds: ErrorKind, image_unit: str, keywords: Keywords) -> float | None:
    """Return `Variance.factor` for a plane in `unit`, or None if that cannot be converted to the image's."""
    if not unit or not image_unit or unit == image_unit:
        return 1.0
    own, wanted = parse_unit(unit), parse_unit(image_unit)
    if wanted is None:
        # Such as `(net counts)^2` beside `net counts`.
        return 1.0 if image_unit.lower() in unit.lower() and own is None else None
    if own is None:
        return None
    area = pixel_area(keywords)
    # Many pipelines label a variance with the unit of its square root.
    readings = own ** (1 / _POWER_OF_SIGMA[holds]), own
    return next(filter(None, (conversion(reading, wanted, area, area) for reading in readings)), None)
