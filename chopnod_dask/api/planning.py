"""`plan`: the throws with which to observe a target."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..io.images import array_image
from ..options.outputs import Outputs
from ..options.planning import PlanOptions
from .arguments import as_path, is_path, option_groups
from .frames import with_wcs
from .messages import errors_in_keywords, warn

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.table import Table

    from .signatures import Amount, File, Pairs


def plan(
    sky: Any,
    target: SkyCoord | tuple[Amount | str, Amount | str],
    *,
    radius_arcsec: Amount,
    max_throw_arcsec: Amount | None = None,
    throws: int | None = None,
    throw_arcsec: Pairs | None = None,
    noise: Amount | None = None,
    instrument: str | None = None,
    field_arcsec: Amount | None = None,
    pixel_arcsec: Amount | None = None,
    plot: File | None = None,
    overwrite: bool = False,
) -> Table:
    """Do what `chopnod plan` does: rank throws by the error of the reconstruction on and around a target.

    Parameters
    ----------
    sky : path-like, CCDData, Cutout2D, HDU or HDUList
        A map of the field that was not chopped, with a celestial WCS.
    target : SkyCoord or (ra, dec)
        The target's position. A pair is in ICRS, as degrees, angles, or text like "05:35:17".
    radius_arcsec : float or Quantity
        The radius of the target. The error is taken out to 2.5 times this.
    max_throw_arcsec : float or Quantity, optional
        The longest throw to try; by default the longest at which the instrument's images stay sharp. Without
        either, only `throw_arcsec` is scored.
    throws : int, optional
        The number of throws in a set, each of which makes a frame; by default 1, or as many as are named.
    throw_arcsec : (length, angle) or a list of such, optional
        A throw or a set to score too: arcseconds, and degrees east of north.
    noise : float or Quantity, optional
        The noise of a frame's pixel, as a brightness in the map's unit; by default 1% of the target's peak.
    instrument : str, optional
        FORCAST, VISIR, T-ReCS, Michelle, CanariCam, TIMMI2 or METIS. It gives the field, the pixel and,
        where we know it, the longest throw.
    field_arcsec : float or Quantity, optional
        The side of a square frame; by default the instrument's field, else up to 7 throws, as the map allows.
    pixel_arcsec : float or Quantity, optional
        The side of a frame's pixel; by default the instrument's, else the map's.
    plot : path-like, optional
        A PNG file in which to draw the beams on the map, and the scores against length and angle.
    overwrite : bool, optional
        Whether the file `plot` may be replaced.

    Returns
    -------
    astropy.table.Table
        A row for each throw of each set, the best first, with `rank`, `throw_arcsec`, `position_angle`,
        `dx`, `dy`, `flux_kept`, `error` and more. Each column has a description. `flux_kept` and `error`
        are masked where a beam is off the map.

    Raises
    ------
    InputError
        If the map has no WCS, does not show the target and its beams, or an argument cannot be used.

    Examples
    --------
    A neighbour lies 12″ to the north, where the throw puts a beam.

    >>> import numpy as np
    >>> from astropy.io import fits
    >>> from chopnod_dask import plan
    >>> cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1 / 3600, "CDELT2": 1 / 3600}
    >>> cards |= {"CRVAL1": 80, "CRVAL2": 10, "CRPIX1": 41, "CRPIX2": 41}
    >>> sky = fits.ImageHDU(np.ones((81, 81)), fits.Header(cards))
    >>> sky.data[[40, 52], 40] = 100
    >>> plan(sky, (80, 10), radius_arcsec=3, throw_arcsec=(12, 0))["flux_kept"].tolist()
    [0.5]
    """
    # Callers of the other functions need not wait for these.
    from ..planning.run import plan_table, plan_warnings
    from ..workflows.plan import opened_map, run_plan

    given = {
        "radius_arcsec": radius_arcsec,
        "max_throw_arcsec": max_throw_arcsec,
        "throws": throws,
        "throw_arcsec": throw_arcsec,
        "noise": noise,
        "instrument": instrument,
        "field_arcsec": field_arcsec,
        "pixel_arcsec": pixel_arcsec,
        "plot": plot,
        "overwrite": overwrite,
    }
    with errors_in_keywords():
        source = str(as_path("sky", sky)) if is_path(sky) else array_image(with_wcs(sky), "the map")

        def units() -> list[str]:
            with opened_map(source) as image:
                return [image.unit]

        options, outputs = option_groups(given, PlanOptions, Outputs, units=units)
        made = run_plan(source, target, options, outputs)
    warn(plan_warnings(made))
    return plan_table(made)
