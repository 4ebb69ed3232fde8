"""The options of `deconvolve` and `match`, beside those of the PSF."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from ..core.errors import usage_error
from .declaration import check_options, option, switch


@dataclass(frozen=True, kw_only=True)
class SharpBeam:
    """The Gaussian beam to which an image is deconvolved."""

    fwhm: float | None = option(
        None,
        "FWHM of the new beam in pixels (default: half the PSF's)",
        float,
        metavar="F",
        positive=True,
        unit="pix",
    )
    fwhm_arcsec: float | None = option(
        None, "FWHM of the new beam in arcseconds", float, metavar="F", positive=True, unit="arcsec"
    )

    def __post_init__(self) -> None:
        check_options(self)
        if self.fwhm and self.fwhm_arcsec:
            raise usage_error("give --fwhm or --fwhm-arcsec, not both")


@dataclass(frozen=True, kw_only=True)
class MatchOptions:
    """The beam, the grid and the pointing that several bands are given."""

    fwhm_arcsec: float | None = option(
        None,
        "FWHM of a Gaussian beam for all bands, in arcseconds (default: the widest PSF itself)",
        float,
        metavar="F",
        positive=True,
        unit="arcsec",
    )
    grid: Path | None = option(
        None,
        "FITS image or text header that gives the WCS and size; an image also gives the pointing "
        "(default: the first image)",
        Path,
        metavar="FILE",
    )
    register: bool = option(True, "measure and remove the offsets between the images (default: yes)", switch)

    def __post_init__(self) -> None:
        check_options(self)


@dataclass(frozen=True, kw_only=True)
class Tiles:
    """How a large image is cut up, and where its pieces wait."""

    tile: int | None = option(
        None, "side of a tile in pixels, without its margin (default: about 512)", int, metavar="N", least=8
    )
    scratch: Path | None = option(
        None,
        "folder for working files, which every worker must see (default: beside the output)",
        Path,
        metavar="DIR",
    )

    def __post_init__(self) -> None:
        check_options(self)
