"""`photometry`: fluxes with errors, from reconstructions and other images."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..core.errors import usage_error
from ..core.problems import Problem, warning_texts
from ..options.apertures import Annulus, Apertures, positive
from ..options.reading import ReadOptions
from .arguments import as_path, as_switch, option_groups
from .messages import errors_in_keywords, warn
from .signatures import File

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.table import Table
    from numpy.typing import ArrayLike

    from ..catalogue.extras import ByImage
    from ..catalogue.make_catalogue import LazyImage
    from ..catalogue.targets.outlines import Outlines
    from ..catalogue.targets.positions import Positions
    from .signatures import Amount

    Amounts = Amount | Sequence[Amount] | np.ndarray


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
    standard: File | Sequence[File] | None = None,
    standard_flux: Amounts | None = None,
    plot: File | None = None,
    overwrite: bool = False,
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
        The same as `radius`, in arcseconds.
    annulus_arcsec : pair of float, optional
        The same as `annulus`, in arcseconds.
    regions : path-like, Region, Aperture, or a list of such, optional
        In place of positions and radii: a DS9 file, or objects of the packages regions or photutils.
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
    standard : path-like or a list of such, optional
        A standard star's frame or image, one for each band. It gives the aperture correction.
    standard_flux : float, Quantity or a list of such, optional
        Each standard's flux in Jy. It gives the flux scale.
    plot : path-like, optional
        A PNG file in which to draw the apertures, the curves of growth and the fluxes against wavelength.
    overwrite : bool, optional
        Whether that file may be replaced.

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
    # Callers of the other functions need not wait for these.
    from ..catalogue.extras import Extras
    from ..catalogue.make_catalogue import files_read, make_catalogue
    from ..catalogue.table.plot import Picture, check_picture
    from ..surveys.catalogue import with_survey_skies

    problems: list[Problem] = []
    with errors_in_keywords():
        radii = _lengths("radius", radius, radius_arcsec)
        ring = _lengths("annulus", annulus, annulus_arcsec)
        targets: Positions | Outlines | None
        if regions is None and background is None:
            apertures = Apertures(**radii, **ring) if radii or positions is None else Annulus(**ring)
            targets = _positions(positions, with_radii=not radii)
        elif radii or positions is not None or regions is None:
            raise usage_error("give `positions` and a radius, or `regions` and their `background`")
        else:
            apertures, targets = Annulus(**ring), _outlines(regions, background)
        images = [_source(each, number) for number, each in enumerate(_listed(sky), 1)]
        if not images:
            raise usage_error("`sky` holds no image")
        standards = [as_path("standard", each) for each in _listed(standard)]
        extras = Extras(
            hdu=option_groups({"hdu": hdu}, ReadOptions)[0].hdu,
            planes=_by_image(plane, lambda value: value),
            wavelengths=_by_image(wavelength, _wavelength),
            units=_by_image(unit, str),
            standards=standards,
            standard_fluxes=_amounts("standard_flux", standard_flux, "Jy"),
        )
        png, picture = (None, None) if plot is None else (as_path("plot", plot), Picture())
        if png:
            files = [
                Path(each)
                for each in (*images, *standards, positions, regions)
                if isinstance(each, str | os.PathLike)
            ]
            check_picture(png, files_read(files), overwrite=as_switch("overwrite", overwrite))
        skies = with_survey_skies(images, problems.append)
        table = make_catalogue(skies, apertures, targets, problems.append, extras, picture)
        if png and picture:
            picture.save(png, table)
    warn(warning_texts(problems))
    return table


def _source(given: Any, number: int) -> Path | LazyImage:
    """Return the path of a file, or an image in memory with the means to open it."""
    from ..catalogue.images.maps import file_maps
    from ..catalogue.make_catalogue import LazyImage
    from ..io.arrays import array_image, opened_file
    from .arrays import with_wcs
    from .images import image_to_measure
    from .result import Result

    if isinstance(given, str | os.PathLike):
        return as_path("sky", given)
    name = f"result {number}" if isinstance(given, Result) else f"image {number}"

    def opened(hdu: str | None, plane: int | None) -> Any:
        if isinstance(given, Result) or (hdu, plane) == (None, None):
            return image_to_measure(given, number)
        file = opened_file(given, name, hdu, plane)
        return (
            file_maps(file)
            if file
            else image_to_measure(array_image(with_wcs(given), name, hdu, plane), number)
        )

    return LazyImage(name, opened)


def _by_image(given: Any, convert: Callable[[Any], Any]) -> ByImage:
    if isinstance(given, Mapping):
        return {str(name): None if value is None else convert(value) for name, value in given.items()}
    return [None if value is None else convert(value) for value in _each(given)]


def _wavelength(given: Any) -> float:
    values = _amounts("wavelength", given, "um")
    if len(values) != 1:
        raise usage_error(f"`wavelength` must be one number for an image, not {given!r:.80}")
    return values[0]


def _listed(given: Any) -> list[Any]:
    # An HDUList is a list too, but of the parts of one image.
    if isinstance(given, list | tuple) and not hasattr(given, "index_of"):
        return list(given)
    return [] if given is None else [given]


def _lengths(name: str, given: Any, in_arcsec: Any) -> dict[str, Any]:
    """Return the options for lengths that may be numbers of pixels, or Quantities of either kind."""
    if given is not None and in_arcsec is not None:
        raise usage_error(f"give `{name}` or `{name}_arcsec`, not both")
    units = [getattr(each, "unit", None) for each in _each(given)]
    if units and all(unit and unit.is_equivalent("arcsec") for unit in units):
        return {f"{name}_arcsec": _magnitudes(name, given, "arcsec")}
    if in_arcsec is not None:
        return {f"{name}_arcsec": _magnitudes(f"{name}_arcsec", in_arcsec, "arcsec")}
    return {} if given is None else {name: _magnitudes(name, given, "pix")}


def _each(given: Any) -> list[Any]:
    return list(given) if np.iterable(given) and not isinstance(given, str) else _listed(given)


def _magnitudes(name: str, given: Any, unit: str) -> Any:
    """Return a tuple with each Quantity as a number. The options refuse whatever else is wrong."""
    if isinstance(given, str):
        return given
    try:
        return tuple(each.to_value(unit) if hasattr(each, "unit") else each for each in _each(given))
    except (ValueError, TypeError):
        kinds = "all in pixels or all angles" if unit == "pix" else f"in a unit like {unit}"
        raise usage_error(f"`{name}` must be {kinds}, not {given}") from None


def _amounts(name: str, given: Any, unit: str) -> tuple[float, ...]:
    return () if given is None else positive(name, _magnitudes(name, given, unit))


def _outlines(given: Any, background: Any) -> Outlines:
    from ..catalogue.targets.ds9 import read_outlines
    from ..catalogue.targets.outlines import outlines_of

    if isinstance(given, str | os.PathLike):
        return read_outlines(as_path("regions", given), _listed(background))
    return outlines_of(given, "`regions`", _listed(background))


def _positions(given: Any, *, with_radii: bool) -> Positions | None:
    from astropy.coordinates import SkyCoord
    from astropy.table import Table

    from ..catalogue.targets.position_files import read_positions
    from ..catalogue.targets.positions import positions_in

    if given is None:
        return None
    if isinstance(given, str | os.PathLike):
        return read_positions(as_path("positions", given), with_radii=with_radii)
    if isinstance(given, SkyCoord):
        given = Table([given.reshape(-1)], names=["place"])
    elif not isinstance(given, Table):
        try:
            given = Table(np.atleast_2d(np.asanyarray(given, float)), names=["x", "y"])
        except (TypeError, ValueError):
            raise usage_error("`positions` must be rows of (x, y), a SkyCoord, a Table or a file") from None
    return positions_in(given, "`positions`", with_radii=with_radii)
