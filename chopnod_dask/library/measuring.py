"""`photometry`: fluxes with errors from a reconstruction."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..core.errors import InputError
from ..files.keywords import Keywords
from ..options.apertures import Apertures
from .arguments import as_pair, as_path, option_groups
from .messages import errors_in_keywords, warn
from .result import Result
from .signatures import File

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.table import Table
    from numpy.typing import ArrayLike

    from ..catalogue.maps import Maps
    from ..catalogue.positions import Positions
    from .signatures import Amount


def photometry(
    sky: Result | File,
    positions: File | Table | SkyCoord | ArrayLike | None = None,
    *,
    radius: Amount,
    annulus: Sequence[Amount] | Literal["none"] | None = None,
) -> Table:
    """Do what `chopnod photometry` does: measure sources in circular apertures on the restored image.

    Parameters
    ----------
    sky : Result or path-like
        What `reconstruct` returned, an output file, or the folder of a survey.
    positions : array-like, SkyCoord, Table or path-like, optional
        Rows of (x, y) in pixels from 0; sky coordinates; or a table, or a CSV or ECSV file, with the
        columns x and y, or ra and dec. By default the sources are found, down to five times their error.
    radius : float
        Of the aperture, in pixels.
    annulus : pair of float or "none", optional
        The radii of the ring whose median is taken off, in pixels; by default 1.5 and 2.5 times `radius`.

    Returns
    -------
    astropy.table.Table
        A row for each position, in order: `x`, `y`, `flux`, `flux_error`, `background` and `flag`, with `ra`
        and `dec` if the sky has a WCS. The flux is in the image's unit summed over pixels, so in Jy for an
        image in Jy/pixel or MJy/sr. The flag is the sum of 1 for a source at an edge, 2 for one in another's
        beam, and 4 for one off the data.

    Raises
    ------
    InputError
        If the sky, the positions or the radii cannot be used.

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
    from ..catalogue.tables import measure
    from ..survey.catalogue import make_catalogue

    notes: list[str] = []
    with errors_in_keywords():
        (sized,) = option_groups({"radius": radius}, Apertures)
        apertures = Apertures(radius=sized.radius, annulus=as_pair("annulus", annulus))
        listed = _positions(positions)
        if isinstance(sky, Result):
            table = measure(_maps(sky), apertures, listed, notes.append)
        else:
            table = make_catalogue(as_path("sky", sky), apertures, listed, notes.append)
    warn(notes)
    return table


def _maps(result: Result) -> Maps:
    from ..catalogue.maps import Maps

    images = (result.sky, result.restored, result.noise, result.margin)
    sky, restored, noise, margin = (None if each is None else np.asarray(each) for each in images)
    assert sky is not None
    return Maps(
        "the result", Keywords.of(result.header), sky, restored, noise, margin, frozenset(result._patterns)
    )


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
            raise InputError("`positions` must be rows of (x, y), a SkyCoord, a Table or a file") from None
    return positions_in(given, "`positions`")
