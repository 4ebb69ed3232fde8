"""The entry point of photometry, which opens the given images in turn and measures them into one table."""

from __future__ import annotations

import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from astropy.table import Column, Table

from ..core.errors import usage_error
from ..core.paths import input_path, input_stem
from ..core.problems import Problem, doubtful
from ..options.apertures import Annulus, Apertures
from ..options.photometry import ImageOptions
from .fluxes.field import Field
from .fluxes.matching import FoundSources, merged, near
from .fluxes.photometer import Flag
from .image_options import for_each
from .images.maps import Maps, open_maps
from .table.plot import Picture
from .table.stacking import stacked
from .targets.masks import in_pixels
from .targets.positions import Positions

if TYPE_CHECKING:
    from .targets.outlines import Outlines

Warn = Callable[[Problem], object]
"""A function that is given each warning and note."""
_MOST_NAMED = 3
"""The number of images with one kind of warning above which they share one line."""


class LazyImage(NamedTuple):
    """An image that is opened only when its turn comes, since a survey has thousands."""

    name: str
    open: Callable[..., Maps]
    """The function that opens it, which takes the keywords `hdu` and `plane`."""
    path: Path | None = None
    """The image's file, or None for an image in memory."""
    of_survey: bool = False
    """Whether it is a survey's field, which gets no rows for what is off it."""

    @property
    def names(self) -> set[str]:
        """The names by which options may call it."""
        return {self.name, str(self.path), self.path.name} if self.path else {self.name}


class SurveySky(NamedTuple):
    """The sky of one finished field of a survey."""

    name: str
    path: Path
    flaws: Sequence[Problem]
    """The warnings that the survey found in the finished sky. Skies of releases up to 0.4 lack them."""


def make_catalogue(
    images: Sequence[Path | SurveySky | LazyImage],
    annulus: Annulus,
    targets: Positions | Outlines | None,
    warn: Warn,
    options: ImageOptions,
    picture: Picture | None,
) -> Table:
    """Return rows by image, then by target, then by radius. Without targets, the sources are found.

    Each image is a file, the sky of a survey's field or an image in memory. `annulus` must be `Apertures`,
    except for regions and for positions that have their own radii. `options` must have been `checked`.
    """
    with tempfile.TemporaryDirectory(prefix="chopnod-") as folder:
        scratch = Path(folder)
        standards = _standards(options, targets, scratch)
        tables, problems = _measure(_named(images, scratch), standards, annulus, targets, options, picture)
    table, differences = stacked(tables, annulus)
    for problem in _summarised([*problems, *differences, *(picture.problems() if picture else ())]):
        warn(problem)
    return table


def files_read(paths: Sequence[Path]) -> list[Path]:
    """List what no output may replace. A catalogue may go into a survey's folder, but not over a sky."""
    return [path for given in paths for path in list(given.glob("*_sky.fits")) or [input_path(given)]]


def _named(images: Sequence[Path | SurveySky | LazyImage], scratch: Path) -> list[LazyImage]:
    """Give each image its name in the catalogue, which for a file is its stem unless another shares that."""
    stems = Counter(input_stem(image) for image in images if isinstance(image, Path))
    named = []
    for image in images:
        if isinstance(image, Path):
            name = input_stem(image) if stems[input_stem(image)] == 1 else str(image)
            named.append(LazyImage(name, partial(open_maps, image, scratch), image))
        elif isinstance(image, SurveySky):
            opener = partial(_open_survey_sky, image, scratch)
            named.append(LazyImage(image.name, opener, image.path, of_survey=True))
        else:
            named.append(image)
    return named


def _open_survey_sky(sky: SurveySky, scratch: Path, **choice: Any) -> Maps:
    maps = open_maps(sky.path, scratch, **choice)
    stored = {problem.code for problem in maps.problems}
    return replace(maps, problems=[*maps.problems, *(flaw for flaw in sky.flaws if flaw.code not in stored)])


def _measure(
    images: Sequence[LazyImage],
    standards: Sequence[LazyImage],
    annulus: Annulus,
    targets: Positions | Outlines | None,
    options: ImageOptions,
    picture: Picture | None,
) -> tuple[list[Table], list[Problem]]:
    """Return a table for each image, and the problems of the targets, the standards and the images."""
    field_of = _opener([*images, *standards], len(images), options)
    problems = list(targets.problems if targets else ())
    stars = [field_of(len(images) + number) for number in range(len(standards))]
    problems += [problem for star in stars for problem in star.maps.problems]
    calibrate = _calibrator(stars, options, annulus)
    if targets is None:
        assert isinstance(annulus, Apertures)
        wanted: Sequence[Any] = _found(images, field_of, annulus, problems.append)
    else:
        wanted = [targets] * len(images)
    tables = []
    for number, (image, own) in enumerate(zip(images, wanted, strict=True)):
        field = field_of(number)
        if isinstance(own, Positions):
            positions = near(own, field.grid) if image.of_survey else own
            table = field.in_circles(positions, annulus, calibrate(field, positions))
        else:
            table = field.in_outlines(own, annulus, calibrate(field, own))
        if image.of_survey:
            table = table[table["flag"] != Flag.OUTSIDE]
        if image.of_survey or len(images) > 1:
            table.add_column(Column([image.name] * len(table), dtype=str), 0, "field")
        problems += _problems_of(field, table)
        if picture:
            picture.add(image.name, field, table, annulus, own)
        tables.append(table)
    return tables, problems


def _opener(images: Sequence[LazyImage], count: int, options: ImageOptions) -> Callable[[int], Field]:
    """Return a function that opens an image by its number, with what the user has said about it.

    The first `count` images are to be measured, and the others are standard stars.
    """
    names = [image.names for image in images]
    planes = options.plane
    if not isinstance(planes, Mapping) and len(planes) == 1:
        planes = dict.fromkeys((image.name for image in images), planes[0])
    planes = for_each("--plane", planes, names, count)
    wavelengths = for_each("--wavelength", options.wavelength, names, count)
    units = for_each("--unit", options.unit, names, count)

    @lru_cache(maxsize=1)
    def field_of(number: int) -> Field:
        maps = images[number].open(hdu=options.hdu, plane=planes[number])
        if units[number]:
            maps = replace(maps, keywords=maps.keywords.updated({"BUNIT": units[number]}))
        return Field(maps, wavelengths[number])

    return field_of


def _standards(options: ImageOptions, targets: Positions | Outlines | None, scratch: Path) -> list[LazyImage]:
    if not options.standard:
        return []
    if not (targets is None or isinstance(targets, Positions) or options.standard_flux):
        raise usage_error("regions get no aperture correction, so --standard needs --standard-flux")
    from .fluxes.standard import open_standard  # It loads all that reconstructs.

    return [
        LazyImage(input_stem(path), partial(open_standard, path, scratch / f"standard-{number}"), path)
        for number, path in enumerate(options.standard)
    ]


def _calibrator(
    stars: Sequence[Field], options: ImageOptions, annulus: Annulus
) -> Callable[[Field, Any], Any]:
    """Return a function that gives the calibration, if there is any, of an image's positions or regions."""
    if not stars:
        return lambda field, targets: None
    from .fluxes.standard import calibration_for, measure_standard

    fluxes: Sequence[float | None] = options.standard_flux or [None] * len(stars)
    standards = list(map(measure_standard, stars, fluxes))
    return lambda field, targets: calibration_for(field, standards, annulus, targets)


def _found(
    images: Sequence[LazyImage], field_of: Callable[[int], Field], apertures: Apertures, warn: Warn
) -> list[Positions]:
    """Return what to measure on each image: the sources of all that have a WCS, or else its own."""
    on_sky = []
    in_own_pixels = {}
    for number, image in enumerate(images):
        field = field_of(number)
        x, y = field.find(apertures)
        if field.photometer.error_model.description == "none":
            cause = "shows no noise by which to judge sources"
            warn(doubtful("no-noise-for-finding", cause, "give --positions", file=field.maps.name))
        if field.grid.wcs is not None:
            radius = in_pixels(field.grid, apertures.radii)[apertures.middle] * field.grid.scale
            on_sky.append(FoundSources(field.grid.places(x, y), radius, field.band.wavelength))
            continue
        prefix = f"{image.name}-" if len(images) > 1 else ""
        in_own_pixels[number] = Positions(x, y, False, [f"{prefix}{k + 1}" for k in range(len(x))])
        if len(images) > 1 and not image.of_survey:
            cause = "has no usable celestial WCS, so its sources are not matched with others"
            warn(doubtful("sources-not-matched", cause, file=field.maps.name))
    everywhere = merged(on_sky)
    return [in_own_pixels.get(number, everywhere) for number in range(len(images))]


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
