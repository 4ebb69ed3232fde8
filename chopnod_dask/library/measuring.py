"""`photometry`: fluxes with errors, from reconstructions and other images."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..core.errors import UsageError
from ..options.apertures import Annulus, Apertures, positive
from .arguments import as_path, as_switch
from .messages import errors_in_keywords, warn
from .signatures import File

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.table import Table
    from numpy.typing import ArrayLike

    from ..catalogue.outlines import Outlines
    from ..catalogue.positions import Positions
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
    wavelength: Amounts | None = None,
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
        x and y, or ra and dec. By default the sources are found, and each is measured on every image.
    radius : float, Quantity or a list of such, optional
        Of the aperture, in pixels or as an angle. Several give a row each.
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
    wavelength : float, Quantity or a list of such, optional
        Of each image, in µm; by default from the headers.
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
        its column's description explains the others.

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
    from ..catalogue.plot import Picture, check_picture
    from ..catalogue.run import Extras
    from ..survey.catalogue import files_read, make_catalogue
    from .images import image_to_measure

    notes: list[str] = []
    with errors_in_keywords():
        radii = _lengths("radius", radius, radius_arcsec)
        ring = _lengths("annulus", annulus, annulus_arcsec)
        targets: Positions | Outlines | None
        if regions is None and background is None:
            apertures: Annulus = Apertures(**radii, **ring)
            targets = _positions(positions)
        elif radii or positions is not None or regions is None:
            raise UsageError("give `positions` and a radius, or `regions` and their `background`")
        else:
            apertures, targets = Annulus(**ring), _outlines(regions, background)
        images = [image_to_measure(each, number) for number, each in enumerate(_listed(sky), 1)]
        if not images:
            raise UsageError("`sky` holds no image")
        standards = [as_path("standard", each) for each in _listed(standard)]
        extras = Extras(
            _amounts("wavelength", wavelength, "um"),
            standards,
            _amounts("standard_flux", standard_flux, "Jy"),
        )
        png, picture = (None, None) if plot is None else (as_path("plot", plot), Picture())
        if png:
            files = [
                Path(each)
                for each in (*images, *standards, positions, regions)
                if isinstance(each, str | os.PathLike)
            ]
            check_picture(png, files_read(files), overwrite=as_switch("overwrite", overwrite))
        table = make_catalogue(images, apertures, targets, notes.append, extras, picture)
        if png and picture:
            picture.save(png, table)
    warn(notes)
    return table


def _listed(given: Any) -> list[Any]:
    # An HDUList is a list too, but of the parts of one image.
    if isinstance(given, list | tuple) and not hasattr(given, "index_of"):
        return list(given)
    return [] if given is None else [given]


def _lengths(name: str, given: Any, in_arcsec: Any) -> dict[str, Any]:
    """The options for lengths that may be numbers of pixels, or Quantities of either kind."""
    if given is not None and in_arcsec is not None:
        raise UsageError(f"give `{name}` or `{name}_arcsec`, not both")
    units = [getattr(each, "unit", None) for each in _each(given)]
    if units and all(unit and unit.is_equivalent("arcsec") for unit in units):
        return {f"{name}_arcsec": _magnitudes(name, given, "arcsec")}
    if in_arcsec is not None:
        return {f"{name}_arcsec": _magnitudes(f"{name}_arcsec", in_arcsec, "arcsec")}
    return {} if given is None else {name: _magnitudes(name, given, "pix")}


def _each(given: Any) -> list[Any]:
    return list(given) if np.iterable(given) and not isinstance(given, str) else _listed(given)


def _magnitudes(name: str, given: Any, unit: str) -> Any:
    """A tuple with each Quantity as a number. The options refuse whatever else is wrong."""
    if isinstance(given, str):
        return given
    try:
        return tuple(each.to_value(unit) if hasattr(each, "unit") else each for each in _each(given))
    except (ValueError, TypeError):
        kinds = "all in pixels or all angles" if unit == "pix" else f"in a unit like {unit}"
        raise UsageError(f"`{name}` must be {kinds}, not {given}") from None


def _amounts(name: str, given: Any, unit: str) -> tuple[float, ...]:
    return () if given is None else positive(name, _magnitudes(name, given, unit))


def _outlines(given: Any, background: Any) -> Outlines:
    from ..catalogue.outlines import outlines_of, read_outlines

    if isinstance(given, str | os.PathLike):
        return read_outlines(as_path("regions", given), _listed(background))
    return outlines_of(given, "`regions`", _listed(background))


def _positions(given: Any) -> Positions | None:
    from astropy.coordinates import SkyCoord
    from astropy.table import Table

    from ..catalogue.positions import positions_in, read_positions

    if given is None:
        return None
    if isinstance(given, str | os.PathLike):
        return read_positions(as_path("positions", given))
    if isinstance(given, SkyCoord):
        given = Table([given.reshape(-1)], names=["place"])
    elif not isinstance(given, Table):
        try:
            given = Table(np.atleast_2d(np.asanyarray(given, float)), names=["x", "y"])
        except (TypeError, ValueError):
            raise UsageError("`positions` must be rows of (x, y), a SkyCoord, a Table or a file") from None
    return positions_in(given, "`positions`")
