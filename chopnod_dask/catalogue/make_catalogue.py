"""The entry point of photometry, which has each image measured and makes one table of them all."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from astropy.table import Column, Table

from ..core.errors import InputError, usage_error
from ..core.problems import Problem, doubtful, note
from ..options.apertures import Annulus, Apertures
from ..options.photometry import ImageOptions
from ..options.psf import PsfOptions
from .fluxes.field import Field
from .fluxes.flags import Flag
from .fluxes.source_lists import Found, merged
from .fluxes.standard import Standard, measure_standards, of_same_band
from .inputs import LazyImage, images_with_options
from .plot import MOST_PANELS, Panel, Picture, panel_of
from .stacking import stacked
from .stored import StoredResult
from .targets.positions import Positions
from .workers import PerProcess, Workers

if TYPE_CHECKING:
    from .psf.choice import PsfChoice
    from .psf.shape import Psf
    from .targets.outlines import Outlines

Warn = Callable[[Problem], object]
"""A function that is given each warning and note."""
_MOST_NAMED = 3
"""The number of images with one kind of warning above which they share one line."""


def make_catalogue(
    given: Sequence[Path | LazyImage],
    sizes: Annulus,
    targets: Positions | Outlines | None,
    warn: Warn,
    options: ImageOptions,
    picture: Picture | None,
    workers: Workers | None = None,
) -> Table:
    """Return rows by image, then by target, then by radius. Without targets, the sources are found.

    `sizes` has the radii and the background's annulus. It must be `Apertures`, except for regions and for
    positions that have their own radii, which need only an `Annulus`. `options` must come from
    `checked_options`. The default `workers` are the threads of this process.
    """
    workers = workers or Workers()
    if options.standard and not (targets is None or isinstance(targets, Positions) or options.standard_flux):
        raise usage_error("regions get no aperture correction, so --standard needs --standard-flux")
    images, stars = images_with_options(given, options)
    problems = list(targets.problems if targets else ())
    with workers.session():
        standards = None
        if stars:
            standards = workers.per_process(partial(measure_standards, stars, options.standard_flux))
            problems += [problem for star in standards.get() for problem in star.field.maps.problems]
        psfs = _psf_choice(images, options.star, standards.get() if standards else (), problems.append)
        # Only a survey's plain catalogue is kept, so that `StoredResult` knows all that it depends on.
        is_kept = targets is None and picture is None and options == ImageOptions(star=options.star)
        jobs = []
        for number, image in enumerate(images):
            stored = StoredResult.of_sources(image, sizes, options.star) if is_kept else None
            jobs.append(
                ImageJob(image, number, len(images), sizes, targets, standards, psfs, bool(picture), stored)
            )
        if targets is None:
            jobs, found = _run("finding sources", ImageJob.find, Found, jobs, workers, problems.append)
            problems += [problem for each in found for problem in each.problems]
            everywhere = merged(found)
            jobs = [job.with_sources(own, everywhere) for job, own in zip(jobs, found, strict=True)]
        _, results = _run("measuring", ImageJob.measure, Measured, jobs, workers, problems.append)
    if picture:
        picture.panels = [result.panel for result in results]
    problems += [problem for result in results for problem in result.problems]
    table, differences = stacked([result.table for result in results], sizes)
    if targets is not None and all(table["flag"] == Flag.OUTSIDE):
        cause = "none of the places to measure lies on the data"
        remedy = "check their coordinates; a plain number under ra is in degrees, and under 'ra [h]' in hours"
        problems.append(doubtful("positions-off-images", cause, remedy))
    for problem in _summarised([*problems, *differences]):
        warn(problem)
    return table


class Measured(NamedTuple):
    """What the measurement of one image gives."""

    table: Table
    problems: Sequence[Problem]
    panel: Panel | None = None


@dataclass(frozen=True)
class ImageJob:
    """The work on one image, which is the one of this `number` among `count`. A worker may do it."""

    image: LazyImage
    number: int
    count: int
    sizes: Annulus
    """The background's annulus, with the radii too if it is an `Apertures`."""
    targets: Positions | Outlines | None
    standards: PerProcess[list[Standard]] | None
    psfs: PsfChoice | None
    has_picture: bool
    stored: StoredResult | None
    """The file in which a survey keeps the next step's result: that of `find`, and then that of `measure`."""
    found: Found | None = None
    """The sources that were found on this image, whose measurements need not be repeated."""

    def measure(self, field: Field) -> Measured:
        """Place the apertures on the opened image, measure and calibrate them, and add any PSF's columns."""
        image, targets = self.image, self.targets
        assert targets is not None
        psf, problems = self._psf(field)
        if image.of_survey and isinstance(targets, Positions) and targets.on_sky and field.grid.wcs:
            targets = targets.near(field.grid.footprint())
        standard = of_same_band(field, self.standards.get()) if self.standards else None
        calibration = standard.calibration(field, self.sizes, targets) if standard else None

        apertures = field.place(targets, self.sizes, self.found)
        table = field.measure(targets, apertures, calibration, self.found)
        if psf:
            from .psf.columns import add_point_columns  # It loads SciPy and Numba.

            add_point_columns(field, psf, table, apertures, standard.point_correction() if standard else 1.0)

        is_drawn = self.has_picture and self.number < MOST_PANELS
        panel = panel_of(image.name, field, table, apertures) if is_drawn else None
        if image.of_survey:
            table = table[table["flag"] != Flag.OUTSIDE]
        if image.of_survey or self.count > 1:
            table.add_column(Column([image.name] * len(table), dtype=str), 0, "field")
        return Measured(table, [*problems, *self._problems(field, table)], panel)

    def find(self, field: Field) -> Found:
        """Return the sources of the opened image."""
        assert isinstance(self.sizes, Apertures)
        found = field.find(self.sizes, self._psf(field)[0])
        problems = []
        if field.photometer.error_model.description == "none":
            cause = "shows no noise by which to judge sources"
            problems.append(
                doubtful(
                    "no-noise-for-finding", cause, "run photometry with --positions", file=field.maps.name
                )
            )
        if found.places is None and self.count > 1 and not self.image.of_survey:
            cause = "has no usable celestial WCS, so its sources are not matched with others"
            problems.append(doubtful("sources-not-matched", cause, file=field.maps.name))
        return found._replace(problems=problems)

    def with_sources(self, found: Found, everywhere: Positions) -> ImageJob:
        """Return the job that measures the sources of all images, or this one's own if it has no WCS."""
        if found.footprint is None:
            prefix = f"{self.image.name}-" if self.count > 1 else ""
            x, y = found.pixels
            targets = Positions(x, y, False, [f"{prefix}{k + 1}" for k in range(len(x))])
        else:
            targets = everywhere.near(found.footprint) if self.image.of_survey else everywhere
        return replace(
            self, targets=targets, found=found, stored=self.stored and self.stored.of_table(targets)
        )

    def _psf(self, field: Field) -> tuple[Psf | None, Sequence[Problem]]:
        """Return the image's PSF if it has one, and the problems with it."""
        if self.psfs is None:
            return None, ()
        try:
            psf = self.psfs.for_image(self.number, field.maps, self.image.wavelength)
        except InputError as error:
            if self.psfs.is_required:
                raise
            return None, [_no_psf_note(error)]
        return psf, psf.problems

    def _problems(self, field: Field, table: Table) -> Iterator[Problem]:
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
        if self.has_picture and self.count > 1 and np.isnan(field.band.wavelength):
            cause = "has no wavelength, so the plot of fluxes against wavelength leaves it out"
            remedy = f"give it in µm with --wavelength {self.image.name}=W"
            yield doubtful("no-wavelength", cause, remedy, file=name)


def _run(
    stage: str,
    step: Callable[[ImageJob, Field], Any],
    kind: type,
    jobs: list[ImageJob],
    workers: Workers,
    warn: Warn,
) -> tuple[list[ImageJob], list[Any]]:
    """Return the jobs that have done one step, and their results, which are of this `kind`.

    A stored result is not made again. A survey's field that is refused is left out, unless all are.
    """
    results = [job.stored and job.stored.read(kind) for job in jobs]
    calls = [
        (job.image.open, partial(job.stored.make, partial(step, job)) if job.stored else partial(step, job))
        for job, result in zip(jobs, results, strict=True)
        if result is None
    ]
    made = iter(workers.on_fields(stage, calls, go_on=any(job.image.of_survey for job in jobs)))
    outcomes = [result or next(made) for result in results]
    done = [k for k, outcome in enumerate(outcomes) if not isinstance(outcome, Problem)]
    for job, problem in zip(jobs, outcomes, strict=True):
        if not isinstance(problem, Problem):
            continue
        if not (done and job.image.of_survey):
            raise InputError(
                problem.cause, problem.remedy, code=problem.code, file=problem.file, **problem.values
            )
        cause = f"is left out of the catalogue: {problem}"
        warn(doubtful("field-not-measured", cause, file=job.image.name, reason=problem.code))
    return [jobs[k] for k in done], [outcomes[k] for k in done]


def _psf_choice(
    images: Sequence[LazyImage], options: PsfOptions, standards: Sequence[Standard], warn: Warn
) -> PsfChoice | None:
    """Cut out the stars that give the PSF, which are the standards unless the options give others."""
    if not (options.is_given or standards):
        if options.psf_error is not None:
            raise usage_error("--psf-error needs a PSF; give --psf too")
        return None
    from .psf.choice import PsfChoice  # It loads SciPy.

    # The user does not choose the order of a survey's fields, so those take their stars by band.
    count = 1 if any(image.of_survey for image in images) else len(images)
    try:
        return PsfChoice.open(options, count, [standard.field for standard in standards])
    except InputError as error:
        if options.is_given:
            raise
        warn(_no_psf_note(error))
        return None


def _no_psf_note(error: InputError) -> Problem:
    """Return the note that a standard star gives no PSF. It still calibrates the apertures."""
    problem = error.problem
    cause = f"{problem.cause}, so there are no point fluxes or sizes"
    return note("standard-no-psf", cause, "give a star with --psf", file=problem.file, reason=problem.code)


def _summarised(problems: Iterable[Problem]) -> Iterator[Problem]:
    """Yield the problems kind by kind. Of a kind that is frequent, the first stands for all."""
    kinds: dict[tuple[str, str], list[Problem]] = defaultdict(list)
    # The warnings about a star come with each image that it serves.
    for problem in {(each.code, each.file, each.cause): each for each in problems}.values():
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
