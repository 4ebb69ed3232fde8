"""The images that the user has named, each with what the options say about it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from ..core.errors import usage_error
from ..core.paths import input_path, input_stem
from ..core.problems import Problem
from ..io.units import parse_unit
from ..options.apertures import positive
from ..options.declaration import flag
from ..options.photometry import ByImage, ImageOptions
from .fluxes.field import Field
from .images.maps import Maps, open_maps, open_star
from .targets.positions import typed_positions


@dataclass(frozen=True)
class LazyImage:
    """An image that is opened only when its turn comes, since a survey has thousands."""

    name: str
    """The image's name in the catalogue."""
    source: Path | Callable[..., Maps]
    """Its file, or a function of the keywords `scratch`, `hdu` and `plane` that opens it in memory."""
    of_survey: bool = False
    """Whether it is a survey's field, which gets no rows for what is off it."""
    flaws: Sequence[Problem] = ()
    """The warnings that a survey found in the finished sky. Skies of releases up to 0.4 lack them."""
    store: Path | None = None
    """The start of the names of the files that keep its sources and its table, if they are to be kept."""
    is_standard: bool = False
    absolute: Path | None = None
    """The file's path for a worker that runs in another folder."""
    hdu: str | None = None
    plane: int | None = None
    wavelength: float | None = None
    unit: str | None = None
    calibration_error: float | None = None

    @property
    def names(self) -> set[str]:
        """The names by which options may call it."""
        return (
            {self.name, str(self.source), self.source.name} if isinstance(self.source, Path) else {self.name}
        )

    def open(self, scratch: Path) -> Field:
        """Open the image, given a folder for working files, and apply what the options say about it."""
        source = self.source
        if isinstance(source, Path):
            # Messages call the file as it was typed, if that finds it from here.
            path = self.absolute if self.absolute and self.absolute != source.absolute() else source
            maps = (open_star if self.is_standard else open_maps)(
                path, scratch, hdu=self.hdu, plane=self.plane
            )
        else:
            maps = source(scratch=scratch, hdu=self.hdu, plane=self.plane)
        stored = {problem.code for problem in maps.problems}
        problems = [*maps.problems, *(flaw for flaw in self.flaws if flaw.code not in stored)]
        keywords = maps.keywords.updated({"BUNIT": self.unit}) if self.unit else maps.keywords
        return Field(
            replace(maps, keywords=keywords, problems=problems), self.wavelength, self.calibration_error
        )


def files_read(paths: Sequence[Path]) -> list[Path]:
    """List what no output may replace. A catalogue may go into a survey's folder, but not over a sky."""
    return [path for given in paths for path in list(given.glob("*_sky.fits")) or [input_path(given)]]


def checked_options(options: ImageOptions) -> ImageOptions:
    """Return the options with the standards' fluxes as floats, or refuse a value that cannot be used."""
    fluxes = positive("standard_flux", options.standard_flux) if options.standard_flux else ()
    if fluxes and len(fluxes) != len(options.standard):
        raise usage_error("give one --standard-flux for each --standard")
    for wavelength in _values(options.wavelength):
        positive("wavelength", wavelength)
    for plane in _values(options.plane):
        if isinstance(plane, bool) or not isinstance(plane, Integral) or int(plane) < 1:
            raise usage_error(f"--plane must be a whole number from 1, not {plane!r}")
    for share in _values(options.calibration_error):
        if isinstance(share, bool) or not (isinstance(share, Real) and 0 <= float(share) < 1):
            raise usage_error(f"--calibration-error must be a share under 1, like 0.1 for 10%, not {share!r}")
    for unit in _values(options.unit):
        if parse_unit(unit) is None:
            raise usage_error(f"--unit must be a unit such as Jy/pixel or MJy/sr, not {unit!r}")
    if options.star.psf_radec:
        typed_positions(options.star.psf_radec, "--psf-radec")
    return replace(options, standard_flux=fluxes)


def _values(given: ByImage) -> list[Any]:
    return [value for value in (given.values() if isinstance(given, Mapping) else given) if value is not None]


def images_with_options(
    given: Sequence[Path | LazyImage], options: ImageOptions
) -> tuple[list[LazyImage], list[LazyImage]]:
    """Return the images to measure and the standard stars, each with what the options say about it."""
    stems = Counter(input_stem(each) for each in given if isinstance(each, Path))

    def named(path: Path) -> LazyImage:
        return LazyImage(input_stem(path) if stems[input_stem(path)] == 1 else str(path), path)

    images = [named(each) if isinstance(each, Path) else each for each in given]
    images += [LazyImage(input_stem(path), path, is_standard=True) for path in options.standard]
    values = {
        name: _for_each(name, getattr(options, name), images, len(given))
        for name in ("plane", "calibration_error", "wavelength", "unit")
    }
    for k, image in enumerate(images):
        absolute = image.source.absolute() if isinstance(image.source, Path) else None
        own = {name: each[k] for name, each in values.items()}
        images[k] = replace(image, absolute=absolute, hdu=options.hdu, **own)
    return images[: len(given)], images[len(given) :]


def _for_each(option: str, given: ByImage, images: Sequence[LazyImage], count: int) -> list[Any]:
    """Return an option's value for each image, or None. A list has none for the stars after `count`."""
    if isinstance(given, Mapping):
        names = [image.names for image in images]
        unknown = set(given).difference(*names)
        if unknown:
            known = ", ".join(min(own, key=len) for own in names[:5])
            raise usage_error(
                f"{flag(option)} names {min(unknown)!r}, which is no image; they have names such as {known}"
            )
        return [next((value for name, value in given.items() if name in own), None) for own in names]
    if len(given) == 1 and option in ("plane", "calibration_error"):
        return [given[0]] * len(images)
    if given and len(given) != count:
        cause = f"give one {flag(option)} for each image, which is {count} in all"
        raise usage_error(f"{cause}, or name the images that it is for")
    return [*given, *[None] * (len(images) - len(given))]
