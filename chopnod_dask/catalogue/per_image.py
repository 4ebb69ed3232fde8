"""The work on one image: finding its sources, and making its table. Both take only picklable arguments."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from astropy.table import Column, Table

from ..core.errors import InputError
from ..core.problems import Problem, doubtful, note
from ..options.apertures import Annulus, Apertures
from .fluxes.field import Field, Found
from .fluxes.matching import Footprint, FoundSources
from .fluxes.photometer import Flag
from .images.maps import Maps
from .table.plot import Panel, panel_of
from .targets.circles import circles
from .targets.masks import in_pixels
from .targets.positions import Positions
from .workers import PerProcess

if TYPE_CHECKING:
    from .fluxes.standard import Standard
    from .psf.choice import PsfChoice
    from .psf.shape import Psf
    from .targets.outlines import Outlines


class LazyImage(NamedTuple):
    """An image that is opened only when its turn comes, since a survey has thousands."""

    name: str
    open: Callable[..., Maps]
    """The function that opens it, which takes the keywords `scratch`, `hdu` and `plane`."""
    path: Path | None = None
    """The image's file, or None for an image in memory."""
    of_survey: bool = False
    """Whether it is a survey's field, which gets no rows for what is off it."""

    @property
    def names(self) -> set[str]:
        """The names by which options may call it."""
        return {self.name, str(self.path), self.path.name} if self.path else {self.name}


@dataclass(frozen=True)
class FieldOpener:
    """An image with what the user has said about it. A call opens it, given a folder for working files."""

    image: LazyImage
    hdu: str | None
    plane: int | None
    wavelength: float | None
    unit: str | None
    calibration_error: float | None

    def __call__(self, scratch: Path) -> Field:
        maps = self.image.open(scratch=scratch, hdu=self.hdu, plane=self.plane)
        if self.unit:
            maps = replace(maps, keywords=maps.keywords.updated({"BUNIT": self.unit}))
        return Field(maps, self.wavelength, self.calibration_error)


class PsfRequest(NamedTuple):
    """Where one image's PSF comes from."""

    choice: PsfChoice
    number: int
    """The image's number among all, from 0."""
    wavelength: float | None
    """The image's wavelength in µm, if the user gave it."""
    is_required: bool
    """Whether the user asked for a PSF. A standard star that cannot be one still calibrates the apertures."""

    def on(self, field: Field) -> tuple[Psf | None, Sequence[Problem]]:
        """Return the PSF on the opened image if it has one, and the problems with it."""
        try:
            psf = self.choice.for_image(self.number, field.maps, self.wavelength)
        except InputError as error:
            if self.is_required:
                raise
            return None, [no_psf_note(error)]
        return psf, psf.problems


def no_psf_note(error: InputError) -> Problem:
    """Return the note that a standard star gives no PSF, for the reason in this error."""
    problem = error.problem
    cause = f"{problem.cause}, so there are no point fluxes or sizes"
    return note("standard-no-psf", cause, "give a star with --psf", file=problem.file, reason=problem.code)


class Findings(NamedTuple):
    """What the search of one image gives."""

    found: Found
    on_sky: FoundSources | None
    """The sources as other images need to know them, or None if the image has no WCS."""
    problems: Sequence[Problem]


class Request(NamedTuple):
    """What is to be measured on one image."""

    image: LazyImage
    annulus: Annulus
    targets: Positions | Outlines
    found: Found | None
    """The sources that were found on this image, whose measurements need not be repeated."""
    standards: PerProcess[list[Standard]] | None
    psf: PsfRequest | None
    is_named: bool
    """Whether the table gets the column `field`."""
    is_drawn: bool
    """Whether the image gets a panel in the picture."""


class Measured(NamedTuple):
    """What the measurement of one image gives."""

    table: Table
    problems: Sequence[Problem]
    file: str
    """The name by which messages call the image."""
    wavelength: float
    """The image's wavelength in µm, or NaN."""
    panel: Panel | None = None


def find_on(
    apertures: Apertures, wants_match: bool, psf_request: PsfRequest | None, field: Field
) -> Findings:
    """Find and measure the sources of an image. `wants_match` says that it is a fault if it lacks a WCS."""
    psf, _ = psf_request.on(field) if psf_request else (None, ())
    found = field.find(apertures)
    if psf:
        from .points.hidden import with_hidden_sources  # It loads SciPy and Numba.

        x, y = with_hidden_sources(field, psf, np.column_stack([found.x, found.y])).T
        found = field.found_at(x, y, apertures, found)
    problems = []
    if field.photometer.error_model.description == "none":
        cause = "shows no noise by which to judge sources"
        problems.append(doubtful("no-noise-for-finding", cause, "give --positions", file=field.maps.name))
    if found.places is not None:
        radius = float(in_pixels(field.grid, apertures.radii)[apertures.middle] * field.grid.scale)
        on_sky = FoundSources(found.places, radius, field.band.wavelength, Footprint.of(field.grid))
        return Findings(found, on_sky, problems)
    if wants_match:
        cause = "has no usable celestial WCS, so its sources are not matched with others"
        problems.append(doubtful("sources-not-matched", cause, file=field.maps.name))
    return Findings(found, None, problems)


def measure_on(request: Request, field: Field) -> Measured:
    """Return the table of an image. A step that adds columns to it belongs before the rows are chosen."""
    image, annulus, targets = request.image, request.annulus, request.targets
    psf, problems = request.psf.on(field) if request.psf else (None, ())
    if isinstance(targets, Positions):
        if image.of_survey and targets.on_sky and field.grid.wcs is not None:
            targets = Footprint.of(field.grid).near(targets)
        table = field.in_circles(targets, annulus, _calibration(request, field, targets), request.found)
    else:
        table = field.in_outlines(targets, annulus, _calibration(request, field, targets))
    if psf:
        _add_points(request, field, psf, table, targets)
    if image.of_survey:
        table = table[table["flag"] != Flag.OUTSIDE]
    if request.is_named:
        table.add_column(Column([image.name] * len(table), dtype=str), 0, "field")
    panel = panel_of(image.name, field, table, annulus, targets) if request.is_drawn else None
    problems = [*problems, *_problems_of(field, table)]
    return Measured(table, problems, field.maps.name, field.band.wavelength, panel)


def _add_points(request: Request, field: Field, psf: Psf, table: Table, targets: Any) -> None:
    from .points.columns import add_point_columns  # It loads SciPy and Numba.

    apertures = None
    if isinstance(targets, Positions):
        count = len(request.annulus.radii.values) if isinstance(request.annulus, Apertures) else 1
        x, y = (np.array(table[name][::count]) for name in "xy")
        apertures = circles(field.grid, request.annulus, x, y, targets.radii)
    correction = 1.0
    if request.standards:
        from .fluxes.standard import point_correction  # It loads all that reconstructs.

        correction = point_correction(field, request.standards.get())
    add_point_columns(field, psf, table, apertures, correction)


def _calibration(request: Request, field: Field, targets: Any) -> Any:
    if request.standards is None:
        return None
    from .fluxes.standard import calibration_for  # It loads all that reconstructs.

    return calibration_for(field, request.standards.get(), request.annulus, targets)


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
