"""One catalogue from one image or many."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from astropy.table import Column, Table, vstack

from ..core.errors import UsageError
from ..options.apertures import Annulus, Apertures
from ..version import __version__
from .apertures import Flag
from .field import Field
from .grid import ARCSEC_PER_RADIAN, directions
from .maps import Maps
from .matching import Found, merged, near
from .output import FORMAT, WITH_UNITS, unit_as_column
from .plot import Picture
from .positions import Positions
from .shapes import in_pixels, usual_ring

if TYPE_CHECKING:
    from .outlines import Outlines

Warn = Callable[[str], object]


class Source(NamedTuple):
    """An image that is opened only when its turn comes, since a survey has thousands."""

    name: str
    open: Callable[[], Maps]
    of_survey: bool = False
    """A survey's fields get no rows for what is off them."""


@dataclass(frozen=True)
class Extras:
    """What the user may know that the images do not say."""

    wavelengths: Sequence[float] = ()
    """In µm, for each image."""
    standards: Sequence[Path] = ()
    standard_fluxes: Sequence[float] = ()
    """In Jy, for each standard."""

    def __post_init__(self) -> None:
        if self.standard_fluxes and len(self.standard_fluxes) != len(self.standards):
            raise UsageError("give one --standard-flux for each --standard")


def measure(
    sources: Sequence[Source],
    apertures: Annulus,
    targets: Positions | Outlines | None,
    warn: Warn,
    extras: Extras,
    scratch: Path,
    picture: Picture | None = None,
) -> Table:
    """Rows by image, then by target, then by radius. Without targets, those found in any image are taken.

    Regions need only an annulus, and anything else needs `Apertures`.
    """
    if extras.wavelengths and len(extras.wavelengths) != len(sources):
        raise UsageError(f"give one --wavelength for each image, which is {len(sources)} in all")
    circles = apertures if isinstance(apertures, Apertures) else None
    calibrate = _calibrator(extras, circles, scratch, warn)

    @lru_cache(maxsize=1)
    def field_of(number: int) -> Field:
        return Field(sources[number].open(), extras.wavelengths[number] if extras.wavelengths else None)

    if targets is None:
        assert circles
        wanted: Sequence[Any] = _found(sources, field_of, circles, warn)
    else:
        wanted = [targets] * len(sources)
    tables = []
    for number, (source, own) in enumerate(zip(sources, wanted, strict=True)):
        field = field_of(number)
        if circles:
            table = field.in_circles(
                near(own, field.grid) if source.of_survey else own, circles, calibrate(field)
            )
        else:
            table = field.in_outlines(own, apertures, calibrate(field))
        if source.of_survey:
            table = table[table["flag"] != Flag.OUTSIDE]
        if source.of_survey or len(sources) > 1:
            table.add_column(Column([source.name] * len(table), dtype=str), 0, "field")
        _report(field, table, warn)
        if picture:
            picture.add(source.name, field, table, apertures, own)
        tables.append(table)
    table = _combined(tables, warn)
    if len(sources) > 1:
        _check_alike(table, apertures, warn)
    table.meta = _keywords(apertures)
    return table


def _calibrator(
    extras: Extras, circles: Apertures | None, scratch: Path, warn: Warn
) -> Callable[[Field], Any]:
    if not extras.standards:
        return lambda field: None
    if not (circles or extras.standard_fluxes):
        raise UsageError("regions get no aperture correction, so --standard needs --standard-flux")
    from .standard import calibration_for, open_standard  # It loads all that reconstructs.

    fluxes: Sequence[float | None] = extras.standard_fluxes or [None] * len(extras.standards)
    standards = [
        open_standard(path, flux, scratch / f"standard-{number}", warn)
        for number, (path, flux) in enumerate(zip(extras.standards, fluxes, strict=True))
    ]
    return lambda field: calibration_for(field, standards, circles)


def _found(
    sources: Sequence[Source], field_of: Callable[[int], Field], apertures: Apertures, warn: Warn
) -> list[Positions]:
    """What to measure on each image: the sources of all that have a WCS, or else its own."""
    on_sky, in_own_pixels = [], {}
    for number, source in enumerate(sources):
        field = field_of(number)
        x, y = field.find(apertures)
        if field.photometer.errors.description == "none":
            warn(f"{field.maps.name}: shows no noise by which to judge sources; give --positions")
        if field.grid.wcs is not None:
            radius = in_pixels(field.grid, apertures.radii)[apertures.middle] * field.grid.scale
            on_sky.append(Found(field.grid.places(x, y), radius, field.band.wavelength))
            continue
        prefix = f"{source.name}-" * (len(sources) > 1)
        in_own_pixels[number] = Positions("", x, y, False, [f"{prefix}{k + 1}" for k in range(len(x))])
        if len(sources) > 1 and not source.of_survey:
            warn(
                f"{field.maps.name}: has no usable celestial WCS, so its sources are not matched with others"
            )
    everywhere = merged(on_sky)
    return [in_own_pixels.get(number, everywhere) for number in range(len(sources))]


def _report(field: Field, table: Table, warn: Warn) -> None:
    for problem in field.maps.problems:
        warn(str(problem))
    if count := np.count_nonzero(table["flag"] & Flag.NO_ERROR):
        warn(f"{field.maps.name}: the data cannot tell the error of {count} of {len(table)} fluxes")


def _combined(tables: Sequence[Table], warn: Warn) -> Table:
    """In the first one's units, if all convert."""
    for names in WITH_UNITS:
        own = [table[names[0]].unit for table in tables]
        if all(unit == own[0] or (unit and own[0] and unit.is_equivalent(own[0])) for unit in own):
            for table, name in product(tables, names):
                if name in table.colnames and table[name].unit != own[0]:
                    table[name].convert_unit_to(own[0])
            continue
        for table in tables:
            unit_as_column(table, names)
        if names[0] == "flux":
            warn("the fields' units of flux do not convert; the column flux_unit gives each row's")
    return vstack(tables, metadata_conflicts="silent")


def _check_alike(table: Table, apertures: Annulus, warn: Warn) -> None:
    """Lengths and places in pixels may mean other things on each image."""
    if "ra" not in table.colnames or not len(table):
        return
    ra, dec, radius = (np.ma.filled(table[name], np.nan) for name in ("ra", "dec", "radius_arcsec"))
    step = len(apertures.radii.values) if isinstance(apertures, Apertures) else 1
    _, first, source = np.unique(table["name"], return_index=True, return_inverse=True)
    other = table["field"] != table["field"][first[source]]
    vectors, smallest = directions(ra, dec), np.arange(len(table)) % step == 0
    apart = np.linalg.norm(vectors - vectors[first[source]], axis=1) * ARCSEC_PER_RADIAN > radius / 2
    unequal = np.abs(radius - radius[first[source]]) > 0.02 * radius
    if np.any((apart | unequal) & other & smallest & (table["flag"] != Flag.OUTSIDE)):
        warn(
            "a source's apertures cover different sky on different images; "
            "give places in ra and dec, and sizes in arcseconds"
        )


def _keywords(apertures: Annulus) -> dict[str, Any]:
    keywords: dict[str, Any] = {"CNFORMAT": FORMAT, "CREATOR": f"chopnod_dask {__version__}"}
    ring = apertures.ring
    if isinstance(apertures, Apertures):
        radii = apertures.radii
        keywords["RADARCS" if radii.on_sky else "RADIUS"] = radii.values[-1]
        # The usual ring in arcseconds may be widened on an image with large pixels.
        ring = ring or (None if radii.on_sky else usual_ring(apertures))
    if ring:
        names = ("ANNARCIN", "ANNARCOU") if ring.on_sky else ("ANNULIN", "ANNULOUT")
        keywords |= dict(zip(names, ring.values, strict=True))
    return keywords
