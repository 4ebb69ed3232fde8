"""`plan`: the throws with which to observe a target."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, Unpack

from ..catalogue.output import write_table
from ..catalogue.plot import check_picture
from ..core.errors import usage_error
from ..core.paths import input_path
from ..io.files import check_output
from ..io.images import Image, read_map
from ..options.declaration import from_values
from ..options.outputs import Outputs
from ..options.planning import PlanOptions
from ..planning.plot import plot_plan
from ..planning.run import Plan, plan_observation, plan_table, plan_warnings, sky_place
from .arguments import as_path, given_keywords, is_path
from .images import image_of
from .keywords import File, PlanKeywords, errors_in_keywords, lists_options, warn

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.table import Table

    from .keywords import Amount


@lists_options(PlanKeywords, PlanOptions)
def plan(
    sky: Any,
    target: SkyCoord | tuple[Amount | str, Amount | str],
    *,
    radius_arcsec: Amount,
    plot: File | None = None,
    overwrite: bool = False,
    **options: Unpack[PlanKeywords],
) -> Table:
    """Do what `chopnod plan` does: rank throws by the error of the reconstruction on and around a target.

    Without `max_throw_arcsec` or an instrument whose longest throw we know, only `throw_arcsec` is scored.

    Parameters
    ----------
    sky : path-like, CCDData, Cutout2D, HDU or HDUList
        A map of the field that was not chopped, with a celestial WCS.
    target : SkyCoord or (ra, dec)
        The target's position. A pair is in ICRS, as degrees, angles, or text like "05:35:17".
    radius_arcsec : float or Quantity
        The radius of the target. The error is taken out to 2.5 times this.
    plot : path-like, optional
        A PNG file in which to draw the beams on the map, and the scores against length and angle.
    overwrite : bool, optional
        Whether the file `plot` may be replaced.
    **options
        See Other Parameters. None stands for an option's default.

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
    keywords = {"radius_arcsec": radius_arcsec, "plot": plot, "overwrite": overwrite, **options}
    with errors_in_keywords():
        source = str(as_path("sky", sky)) if is_path(sky) else image_of(sky, "the map")

        def units() -> list[str]:
            with _opened(source) as image:
                return [image.unit]

        values = given_keywords(keywords, PlanOptions, Outputs, units=units)
        made = run_plan(source, target, from_values(PlanOptions, values), from_values(Outputs, values))
    warn(plan_warnings(made))
    return plan_table(made)


def run_plan(
    sky: str | Image, target: Any, options: PlanOptions, outputs: Outputs, output: Path | None = None
) -> Plan:
    """Rank the throws on a map or its file, draw any picture, and write the table to `output` if given.

    Outputs that may not be written are refused before the map is read.
    """
    inputs = [input_path(sky)] if isinstance(sky, str) else []
    if output:
        if output.suffix.lower() != ".ecsv":
            raise usage_error(f"{output}: a plan's name must end in .ecsv")
        check_output(output, inputs, overwrite=outputs.overwrite)
    if outputs.plot:
        check_picture(outputs.plot, inputs, overwrite=outputs.overwrite)
    place = sky_place(target)
    with _opened(sky) as image:
        plan = plan_observation(image, place, options)
    if output:
        write_table(output, plan_table(plan))
    if outputs.plot:
        plot_plan(outputs.plot, plan)
    return plan


@contextmanager
def _opened(sky: str | Image) -> Iterator[Image]:
    """Yield a map as an image. A compressed file is unpacked for as long as the block runs."""
    with TemporaryDirectory() as scratch:
        yield read_map(sky, Path(scratch)) if isinstance(sky, str) else sky
