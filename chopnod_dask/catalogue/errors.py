"""The flux and the error of a measurement, which is a weighted sum of an image's pixels."""

from __future__ import annotations

from typing import Protocol

from .blanks import BlankApertures
from .functional import Estimate, Functional
from .kriging import Kriging
from .maps import Maps


class ErrorModel(Protocol):
    description: str
    """How the errors are found, for the catalogue's column `error_method`."""

    def estimate(self, functional: Functional, flux: float) -> Estimate:
        """`flux` is the plain measurement on `Maps.measured`."""
        ...


def error_model(maps: Maps) -> ErrorModel:
    """The best that this image allows."""
    return Kriging(maps) if maps.residuals else BlankApertures(maps)
