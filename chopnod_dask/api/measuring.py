"""`photometry`: fluxes with errors, from reconstructions and other images."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np
from astropy.table import Table

from ..catalogue.inputs import LazyImage, checked_options, files_read
from ..catalogue.make_catalogue import Warn, make_catalogue
from ..catalogue.output import check_kind, write_catalogue
from ..catalogue.plot import Picture, check_picture
from ..catalogue.radius_choice import at_chosen_radii
from ..catalogue.side_by_side import side_by_side as with_bands_side_by_side
from ..catalogue.targets.positions import Positions, positions_in
from ..catalogue.workers import Workers
from ..core.errors import usage_error
from ..core.problems import Problem
from ..io.files import check_output
from ..options.apertures import Apertures, positive
from ..options.declaration import from_values
from ..options.outputs import Outputs
from ..options.photometry import ByImage, ImageOptions, Rows, Targets
from ..options.psf import PsfOptions
from ..surveys.catalogue import with_survey_skies
from .arguments import as_path, given_keywords, is_path, listed, magnitudes, runner_for, values_of
from .images import maps_of, with_stars
from .keywords import File, PsfKeywords, errors_in_keywords, lists_options, warn

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from distributed import Client
    from numpy.typing import ArrayLike

    from ..catalogue.targets.outlines import Outlines
    from .keywords import Amount, Amounts


@lists_options(PsfKeywords, PsfOptions)
def photometry(
    sky: Any,
    positions: File | Table | SkyCoord | ArrayLike | None = None,
    *,
    radius: Amounts | None = None,
    annulus: Sequence[Amount] | Literal["none"] | None = None,
    radius_arcsec: Amounts | None = None,
    annulus_arcsec: Sequence[Amount] | None = None,
    regions: Any = None,
    background: Any = None,
    hdu: int | str | tuple[str, int] | None = None,
    plane: int | Sequence[int | None] | Mapping[Any, int] | None = None,
    wavelength: Amounts | Sequence[Amount | None] | Mapping[Any, Amount] | None = None,
    unit: Any = None,
    calibration_error: float | Sequence[float | None] | Mapping[Any, float] | None = None,
    standard: File | Sequence[File] | None = None,
    standard_flux: Amounts | None = None,
    psf: Any = None,
    choose_radius: bool = False,
    side_by_side: bool = False,
    output: File | None = None,
    plot: File | None = None,
    overwrite: bool = False,
    client: Client | None = None,
    **options: Unpack[PsfKeywords],
) -> Table:
    """Do what `chopnod photometry` does: measure sources in circles or regions, on one image or several.

    Parameters
    ----------
    sky : Result, path-like, CCDData, Cutout2D, HDU, array, or a list of such
        What `reconstruct` returned, an output file, the folder of a survey, or any other image.
    positions : array-like, SkyCoord, Table or path-like, optional
        Rows of (x, y) in pixels from 0; sky coordinates; or a table, or the file of one, with the columns
        x and y, or ra and dec, or l and b. By default the sources are found, and each is measured on every
        image.
    radius : float, Quantity or a list of such, optional
        The aperture's radius, in pixels or as an angle. Several give a row each. By default each source
        has its own, from the column radius or radius_arcsec of `positions`.
    annulus : pair of float or Quantity, or "none", optional
        The radii of the ring whose median is taken off; by default 1.5 and 2.5 times the largest radius.
    radius_arcsec : float or a list of such, optional
        The aperture's radius in arcseconds, in place of `radius`.
    annulus_arcsec : pair of float, optional
        The ring's radii in arcseconds, in place of `annulus`.
    regions : path-like, Region, Aperture, or a list of such, optional
        A DS9 file, or objects of the packages regions or photutils, in place of positions and radii.
    background : Region, Aperture, or a list of such, optional
        Where the background of `regions` is measured; by default in a ring around each.
    hdu : int, str or (str, int), optional
        The extension that holds the images.
    plane : int, or a list or dict of such, optional
        The plane of a cube that holds the image, counted from 1. A list or a dict is as for `wavelength`.
    wavelength : float, Quantity, or a list or dict of such, optional
        The wavelength of each image in µm; by default, or for None in a list, that of its header. A dict
        gives it for some images, by their files or their names in the column `field`.
    unit : str, Unit, or a list or dict of such, optional
        The unit of each image's pixels, in place of its header's. A list or a dict is as for `wavelength`.
    calibration_error : float, or a list or dict of such, optional
        The error of the flux scale as a share, in place of the header's: one for all images, or as for
        `wavelength`.
    standard : path-like or a list of such, optional
        A standard star's frame or image, one for each band. It gives the aperture correction and a PSF.
    standard_flux : float, Quantity or a list of such, optional
        Each standard's flux in Jy. It gives the flux scale.
    psf : path-like, Result, CCDData, HDU, array, or a list of such, optional
        A star's image or reconstruction, or the file of its chopped frame: one for all images, one for each,
        or several of a night. It adds `point_flux`, `extended_flux`, `fwhm`, `resolved` and more.
    choose_radius : bool, optional
        Whether to keep for each source only the radius at which its curve of growth levels off. A lone
        `radius` is then the largest to try.
    side_by_side : bool, optional
        Whether to return one row for each source, with columns for each band, such as `flux_19.7`.
    output : path-like, optional
        A file to which the table is also written: .ecsv, .csv, .fits, .vot, or .tex for LaTeX.
    plot : path-like, optional
        A PNG file in which to draw the apertures, the curves of growth and the fluxes against wavelength.
    overwrite : bool, optional
        Whether the files `output` and `plot` may be replaced.
    client : distributed.Client, optional
        The cluster on which to measure files, which its workers must see. The default is Dask's current
        client, or else threads of this process. Images in memory are always measured on threads.
    **options
        See Other Parameters. None stands for an option's default.

    Returns
    -------
    astropy.table.Table
        A row for each image, position and radius, in that order, with `name`, `x`, `y`, `flux`,
        `flux_error`, `upper_limit`, `wavelength`, `flag` and more. The flux is in the image's unit summed
        over pixels, so in Jy for an image in Jy/pixel or MJy/sr. The flag is 0 where nothing is in doubt;
        its column's description explains the others, and `doubts` has the codes of the warnings behind it.

    Raises
    ------
    InputError
        If an image, the positions or the apertures cannot be used.

    Examples
    --------
    >>> import numpy as np
    >>> from chopnod_dask import photometry, reconstruct, simulate
    >>> frames = simulate(np.pad(np.full((3, 3), 10.0), 50), (14, 0), sigma1=0.01).frames
    >>> table = photometry(reconstruct(frames, (14, 0)), radius=4)
    >>> [round(flux) for flux in table["flux"]]
    [90]
    """
    problems: list[Problem] = []
    with errors_in_keywords():
        images = [_source(each, number) for number, each in enumerate(listed(sky), 1)]
        if not images:
            raise usage_error("`sky` holds no image")
        keywords = {"radius": radius, "radius_arcsec": radius_arcsec, "hdu": hdu, "plot": plot, **options}
        keywords |= {"annulus": annulus, "annulus_arcsec": annulus_arcsec, "overwrite": overwrite}
        keywords |= {"choose_radius": choose_radius, "side_by_side": side_by_side}
        values = {
            **with_stars(given_keywords(keywords, Apertures, ImageOptions, PsfOptions, Rows, Outputs), psf),
            "positions": _positions(positions),
            "regions": as_path("regions", regions) if is_path(regions) else regions,
            "background": listed(background),
            "plane": _by_image(plane, lambda value: value),
            "wavelength": _by_image(wavelength, _wavelength),
            "unit": _by_image(unit, str),
            "calibration_error": _by_image(calibration_error, lambda value: value),
            "standard": tuple(as_path("standard", each) for each in listed(standard)),
            "standard_flux": _amounts("standard_flux", standard_flux, "Jy"),
        }
        job = PhotometryJob(images, None if output is None else as_path("output", output), values)
        runner = runner_for(client)
        if runner.remote and all(isinstance(image, Path) for image in images):
            workers = Workers(lambda: runner)
        else:
            from ..execution.runner import Runner  # It imports Dask, which the command may do without.

            workers = Workers(threads=(Runner() if runner.remote else runner).slots)
        table = job.run(workers, problems.append)
        if job.rows.side_by_side:
            table = with_bands_side_by_side(table)
    warn(problems)
    return table


class PhotometryJob:
    """What is asked of photometry, by the command, a survey or the library."""

    def __init__(
        self, images: Sequence[Path | LazyImage], output: Path | None, values: Mapping[str, Any]
    ) -> None:
        """Check the `values` of the options that were given."""
        self.images = images
        self.output = output
        self.targets = from_values(Targets, values)
        self.apertures = self.targets.apertures(values)
        star = from_values(PsfOptions, values)
        self.image_options = checked_options(replace(from_values(ImageOptions, values), star=star))
        self.rows = from_values(Rows, values)
        self.outputs = from_values(Outputs, values).beside(output)
        named = *images, *self.image_options.standard, *star.psf, self.targets.positions, self.targets.regions
        self.inputs = [each for each in named if isinstance(each, Path)]

    def check_outputs(self) -> None:
        """Refuse a table or a picture that has an unknown format, or that would replace what it may not."""
        files = files_read(self.inputs)
        if self.output:
            check_kind(self.output)
            check_output(self.output, files, overwrite=self.outputs.overwrite)
        if self.outputs.plot:
            check_picture(self.outputs.plot, files, overwrite=self.outputs.overwrite)

    def run(self, workers: Workers, report: Warn, *, resumes: bool = False) -> Table:
        """Have `make_catalogue` measure the images, write the outputs, and return the table.

        The table has a row for each image, source and radius. `report` is given each warning and note.
        With `resumes`, a survey's folder keeps each field's results, and an unchanged field is not measured
        again.
        """
        self.check_outputs()
        picture = Picture() if self.outputs.plot else None
        places = self._read_targets()
        skies = with_survey_skies(self.images, report, resumes=resumes)
        choices = self.apertures.to_choose_from() if self.rows.choose_radius else None
        apertures = choices or self.apertures
        curves = make_catalogue(skies, apertures, places, report, self.image_options, picture, workers)
        table = at_chosen_radii(curves, len(choices.radii.values)) if choices else curves
        if self.output:
            write_catalogue(self.output, table, bands_side_by_side=self.rows.side_by_side)
        if picture and self.outputs.plot:
            picture.save(self.outputs.plot, table, curves)
        return table

    def _read_targets(self) -> Positions | Outlines | None:
        """Return the positions or regions to measure, or None if the sources are to be found."""
        targets = self.targets
        with_radii = not isinstance(self.apertures, Apertures)
        # Each reader is slow to import, and most runs need none.
        if isinstance(targets.positions, Path):
            from ..catalogue.targets.position_files import read_positions

            return read_positions(targets.positions, with_radii=with_radii)
        if targets.positions is not None:
            return positions_in(targets.positions, "`positions`", with_radii=with_radii)
        if isinstance(targets.regions, Path):
            from ..catalogue.targets.ds9 import read_outlines

            return read_outlines(targets.regions, targets.background)
        if targets.regions is not None:
            from ..catalogue.targets.outlines import outlines_of

            return outlines_of(targets.regions, "`regions`", targets.background)
        return None


def _source(given: Any, number: int) -> Path | LazyImage:
    """Return the path of a file, or an image in memory with the means to open it."""
    if is_path(given):
        return as_path("sky", given)
    from .result import Result  # It imports the methods, which files are measured without.

    name = f"result {number}" if isinstance(given, Result) else f"image {number}"
    return LazyImage(name, lambda scratch, hdu, plane: maps_of(given, name, hdu, plane))


def _by_image(given: Any, convert: Callable[[Any], Any]) -> ByImage:
    if isinstance(given, Mapping):
        return {str(name): None if value is None else convert(value) for name, value in given.items()}
    return [None if value is None else convert(value) for value in values_of(given)]


def _wavelength(given: Any) -> float:
    values = _amounts("wavelength", given, "um")
    if len(values) != 1:
        raise usage_error(f"`wavelength` must be one number for an image, not {given!r:.80}")
    return values[0]


def _amounts(name: str, given: Any, unit: str) -> tuple[float, ...]:
    return () if given is None else positive(name, magnitudes(name, given, unit))


def _positions(given: Any) -> Path | Table | None:
    """Return positions in any form as a table, or as the path of one."""
    if given is None or isinstance(given, Table):
        return given
    if is_path(given):
        return as_path("positions", given)
    from astropy.coordinates import SkyCoord

    if isinstance(given, SkyCoord):
        return Table([given.reshape(-1)], names=["place"])
    try:
        return Table(np.atleast_2d(np.asanyarray(given, float)), names=["x", "y"])
    except (TypeError, ValueError):
        raise usage_error("`positions` must be rows of (x, y), a SkyCoord, a Table or a file") from None
