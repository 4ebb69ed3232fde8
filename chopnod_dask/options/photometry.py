"""The options of photometry beside its apertures: where to measure, and what the headers do not say."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from ..core.errors import usage_error
from .apertures import Annulus, Apertures
from .declaration import AUTO, check_exclusive, from_values, option, optional, plain_switch
from .psf import PsfOptions

ByImage = Sequence[Any] | Mapping[str, Any]
"""A value for each image in order, where None leaves it to the header; or values for some, by their names."""


@dataclass(frozen=True, kw_only=True)
class Targets:
    """Where to measure. The library takes Astropy's objects here as well as paths."""

    positions: Any = optional(
        "table with x and y, in pixels from 0, or with ra and dec, or l and b; "
        "and with radius or radius_arcsec if no flag gives one (default: find the sources)",
        Path,
        "TABLE",
    )
    regions: Any = optional("DS9 regions to measure, in place of circles", Path, "FILE")
    background: Sequence[Any] = ()
    """The regions in which the background is measured. The command reads them from the DS9 file."""

    def __post_init__(self) -> None:
        check_exclusive(self, "positions", "regions")
        if self.background and self.regions is None:
            raise usage_error("give `positions` and a radius, or `regions` and their `background`")

    def apertures(self, values: Mapping[str, Any]) -> Annulus:
        """Return the apertures that the values of the given options describe.

        They are only an annulus where each target has a size of its own.
        """
        has_radius = bool(values.keys() & {"radius", "radius_arcsec"})
        if has_radius and self.regions is not None:
            raise usage_error("--regions have their own sizes; give no radius")
        has_targets = self.positions is not None or self.regions is not None
        return from_values(Annulus if has_targets and not has_radius else Apertures, values)


def _by_image(parse_value: Callable[[str], Any], text: str) -> ByImage:
    """Read a list with an entry for each image, or NAME=VALUE."""

    def value(entry: str) -> Any:
        try:
            return None if entry.strip() == AUTO else parse_value(entry.strip())
        except ValueError:
            raise ValueError(f"must be a number, not {entry!r}") from None

    image, equals, values = text.rpartition("=")
    return {image: value(values)} if equals else [value(entry) for entry in values.split(",")]


def _share(text: str) -> float:
    return float(text.removesuffix("%")) / 100 if text.endswith("%") else float(text)


def _joined(parts: list[ByImage]) -> ByImage:
    """Join the values of a flag that was repeated into one list or one mapping."""
    named = [part for part in parts if isinstance(part, Mapping)]
    if not named:
        return [value for part in parts for value in part]
    if len(named) < len(parts):
        raise ValueError("must be either a list for all images or NAME=VALUE, not both")
    return {image: value for part in named for image, value in part.items()}


def _for_images(help: str, parse_value: Callable[[str], Any], metavar: str) -> Any:
    """Return the dataclass field of an option that has a value for each image, or for some by name."""
    return option((), help, partial(_by_image, parse_value), metavar, repeated=True, join=_joined)


@dataclass(frozen=True, kw_only=True)
class ImageOptions:
    """What users know about their images and their calibration. Photometry checks the values."""

    hdu: str | None = optional(
        "extension that holds the images: its number, NAME or NAME,VERSION", metavar="HDU"
    )
    plane: ByImage = _for_images("plane of a cube that holds the image, counted from 1", int, "N|NAME=N")
    wavelength: ByImage = _for_images(
        "wavelength of each image in µm (default: from the headers)", float, "W[,W…]|NAME=W"
    )
    unit: ByImage = _for_images(
        "unit of each image's pixels, such as Jy/pixel or MJy/sr (default: from the headers)",
        str,
        "U[,U…]|NAME=U",
    )
    calibration_error: ByImage = _for_images(
        "error of the flux scale, as a share like 0.1 or as 10%, for all images or for each "
        "(default: from the headers)",
        _share,
        "E[,E…]|NAME=E",
    )
    standard: tuple[Path, ...] = option(
        (),
        "frame or image of a standard star, once for each band; it gives the aperture correction and a PSF",
        Path,
        "FILE",
        repeated=True,
    )
    standard_flux: tuple[float, ...] = option(
        (),
        "flux of a standard star in Jy, once for each --standard; it gives the flux scale",
        float,
        "JY",
        repeated=True,
    )
    star: PsfOptions = field(default_factory=PsfOptions)
    """The options of the PSF, with which point sources are fitted."""


@dataclass(frozen=True, kw_only=True)
class Rows:
    """The options that say which rows the catalogue has."""

    choose_radius: bool = plain_switch(
        "keep for each source the radius at which its curve of growth levels off; "
        "a lone radius is the largest to try"
    )
    side_by_side: bool = plain_switch(
        "give each source one row, with its bands side by side, as a .tex file always does"
    )
