"""One catalogue from one image or many."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from astropy.table import Column, Table, vstack

from ..core.errors import usage_error
from ..core.paths import input_stem
from ..core.problems import Problem, doubtful
from ..options.apertures import Annulus, Apertures, Lengths
from ..version import __version__
from .apertures import Flag
from .extras import Extras, for_each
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

Warn = Callable[[Problem], object]

_MOST_NAMED = 3
"""The number of images with one kind of warning above which they share one line."""


class Source(NamedTuple):
    """An image that is opened only when its turn comes, since a survey has thousands."""

    name: str
    open: Callable[..., Maps]
    """The function that opens it, which takes the keywords `hdu` and `plane`."""
    path: Path | None = None
    of_survey: bool = False
    """Whether it is a survey's field, which gets no rows for what is off it."""

    @property
    def names(self) -> set[str]:
        """The names by which options may call it."""
        return {self.name, str(self.path), self.path.name} if self.path else {self.name}


def measure(
    sources: Sequence[Source],
    annulus: Annulus,
    targets: Positions | Outlines | None,
    warn: Warn,
    extras: Extras,
    scratch: Path,
    picture: Picture | None = None,
) -> Table:
    """Return rows by image, then by target, then by radius. Without targets, the sources are found.

    `annulus` must be `Apertures`, except for regions and for positions that have their own radii.
    """
    standards = _standards(extras, targets, scratch)
    field_of = _opener([*sources, *standards], len(sources), extras)
    problems = list(targets.problems if targets else ())
    stars = [field_of(len(sources) + number) for number in range(len(standards))]
    problems += [problem for star in stars for problem in star.maps.problems]
    calibrate = _calibrator(stars, extras, annulus)
    if targets is None:
        assert isinstance(annulus, Apertures)
        wanted: Sequence[Any] = _found(sources, field_of, annulus, problems.append)
    else:
        wanted = [targets] * len(sources)
    tables = []
    for number, (source, own) in enumerate(zip(sources, wanted, strict=True)):
        field = field_of(number)
        if isinstance(own, Positions):
            positions = near(own, field.grid) if source.of_survey else own
            table = field.in_circles(positions, annulus, calibrate(field, positions))
        else:
            table = field.in_outlines(own, annulus, calibrate(field, own))
        if source.of_survey:
            table = table[table["flag"] != Flag.OUTSIDE]
        if source.of_survey or len(sources) > 1:
            table.add_column(Column([source.name] * len(table), dtype=str), 0, "field")
        problems += _problems_of(field, table)
        if picture:
            picture.add(source.name, field, table, annulus, own)
        tables.append(table)
    table = _combined(tables, problems.append)
    if len(sources) > 1:
        _check_alike(table, annulus, problems.append)
    for problem in _summarised([*problems, *(picture.problems() if picture else ())]):
        warn(problem)
    table.meta = _keywords(annulus)
    return table


def _opener(sources: Sequence[Source], count: int, extras: Extras) -> Callable[[int], Field]:
    """Return a function that opens an image by its number, with what the user has said about it.

    The first `count` sources are to be measured, and the others are standard stars.
    """
    names = [source.names for source in sources]
    planes = extras.planes
    if not isinstance(planes, Mapping) and len(planes) == 1:
        planes = dict.fromkeys((source.name for source in sources), planes[0])
    planes = for_each("--plane", planes, names, count)
    wavelengths = for_each("--wavelength", extras.wavelengths, names, count)
    units = for_each("--unit", extras.units, names, count)

    @lru_cache(maxsize=1)
    def field_of(number: int) -> Field:
        maps = sources[number].open(hdu=extras.hdu, plane=planes[number])
        if units[number]:
            maps = replace(maps, keywords=maps.keywords.updated({"BUNIT": units[number]}))
        return Field(maps, wavelengths[number])

    return field_of


def _standards(extras: Extras, targets: Positions | Outlines | None, scratch: Path) -> list[Source]:
    if not extras.standards:
        return []
    if not (targets is None or isinstance(targets, Positions) or extras.standard_fluxes):
        raise usage_error("regions get no aperture correction, so --standard needs --standard-flux")
    from .standard import open_standard  # It loads all that reconstructs.

    return [
        Source(input_stem(path), partial(open_standard, path, scratch / f"standard-{number}"), path)
        for number, path in enumerate(extras.standards)
    ]


def _calibrator(stars: Sequence[Field], extras: Extras, annulus: Annulus) -> Callable[[Field, Any], Any]:
    """Return a function that gives the calibration, if there is any, of an image's positions or regions."""
    if not stars:
        return lambda field, targets: None
    from .standard import calibration_for, measure_standard

    fluxes: Sequence[float | None] = extras.standard_fluxes or [None] * len(stars)
    standards = list(map(measure_standard, stars, fluxes))
    return lambda field, targets: calibration_for(field, standards, annulus, targets)


def _found(
    sources: Sequence[Source], field_of: Callable[[int], Field], apertures: Apertures, warn: Warn
) -> list[Positions]:
    """Return what to measure on each image: the sources of all that have a WCS, or else its own."""
    on_sky, in_own_pixels = [], {}
    for number, source in enumerate(sources):
        field = field_of(number)
        x, y = field.find(apertures)
        if field.photometer.errors.description == "none":
            cause = "shows no noise by which to judge sources"
            warn(doubtful("no-noise-for-finding", cause, "give --positions", file=field.maps.name))
        if field.grid.wcs is not None:
            radius = in_pixels(field.grid, apertures.radii)[apertures.middle] * field.grid.scale
            on_sky.append(Found(field.grid.places(x, y), radius, field.band.wavelength))
            continue
        prefix = f"{source.name}-" if len(sources) > 1 else ""
        in_own_pixels[number] = Positions("", x, y, False, [f"{prefix}{k + 1}" for k in range(len(x))])
        if len(sources) > 1 and not source.of_survey:
            cause = "has no usable celestial WCS, so its sources are not matched with others"
            warn(doubtful("sources-not-matched", cause, file=field.maps.name))
    everywhere = merged(on_sky)
    return [in_own_pixels.get(number, everywhere) for number in range(len(sources))]


def _problems_of(field: Field, table: Table) -> Iterator[Problem]:
    name = field.maps.name
    for problem in field.maps.problems:
        # A stored warning names a frame or nothing, but the user must learn which image it is about.
        if problem.file in ("", name):
            yield problem.about(name)
        else:
            yield replace(problem, cause=f"{problem.file}: {problem.cause}", file=name)
    count = int(np.count_nonzero(table["flag"] & Flag.NO_ERROR))
    if count:
        cause = f"the data cannot tell the error of {count} of {len(table)} fluxes"
        yield doubtful("flux-error-unknown", cause, file=name, count=count)


def _summarised(problems: Iterable[Problem]) -> Iterator[Problem]:
    """Yield the problems kind by kind. Of a kind that is frequent, the first stands for all."""
    kinds: dict[tuple[str, str], list[Problem]] = defaultdict(list)
    for problem in problems:
        kinds[problem.code, problem.gravity].append(problem)
    for first, *others in kinds.values():
        if len(others) < _MOST_NAMED:
            yield from (first, *others)
            continue
        files = list(dict.fromkeys(Path(each.file).name for each in others if each.file != first.file))
        where = ", ".join(files[:_MOST_NAMED]) or "this image"
        if len(files) > _MOST_NAMED:
            where += f" and {len(files) - _MOST_NAMED} others"
        yield replace(first, cause=f"{first.cause} ({len(others)} more of the kind {first.code}, in {where})")


def _combined(tables: Sequence[Table], warn: Warn) -> Table:
    """Stack the tables, in the first one's units if all convert."""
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
            cause = "the fields' units of flux do not convert, so the column flux_unit gives each row's"
            warn(doubtful("flux-units-differ", cause, "give a missing or false unit with --unit"))
    return vstack(tables, metadata_conflicts="silent")


def _check_alike(table: Table, apertures: Annulus, warn: Warn) -> None:
    """Warn where lengths and places in pixels mean other things on each image."""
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
        cause = "a source's apertures cover different sky on different images"
        warn(doubtful("apertures-differ", cause, "give places in ra and dec, and sizes in arcseconds"))


def _keywords(apertures: Annulus) -> dict[str, Any]:
    keywords: dict[str, Any] = {"CNFORMAT": FORMAT, "CREATOR": f"chopnod_dask {__version__}"}
    ring = apertures.ring
    if isinstance(apertures, Apertures):
        radii = apertures.radii
        keywords["RADARCS" if radii.on_sky else "RADIUS"] = radii.values[-1]
        # The usual ring in arcseconds may be widened on an image with large pixels.
        if not ring and apertures.subtracts and not radii.on_sky:
            ring = Lengths(usual_ring(radii.values[-1]), on_sky=False)
    if ring:
        names = ("ANNARCIN", "ANNARCOU") if ring.on_sky else ("ANNULIN", "ANNULOUT")
        keywords |= dict(zip(names, ring.values, strict=True))
    return keywords
