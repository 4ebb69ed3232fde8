"""What `reconstruct` returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.beams import BeamPattern
from ..files.keywords import Keywords
from ..files.units import astropy_unit
from ..files.wcs import is_wcs, usable_wcs
from ..graph.reconstruction import Solution
from ..graph.store import TiledImage
from ..options.settings import Settings
from ..pipeline.observation import Observation
from ..pipeline.record import sky_header
from .messages import in_keywords

if TYPE_CHECKING:
    import dask.array
    from astropy.io.fits import Header
    from astropy.nddata import CCDData

    Image = np.ndarray | dask.array.Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A reconstruction. Its images are Dask arrays if any frame was one, else NumPy arrays.

    Attributes
    ----------
    sky : array
        On the frames' grid and in the first frame's unit; NaN where no frame has data.
    restored : array or None
        The image to measure: the sky plus the shifted and added residual, unbiased and with its noise.
        Only `method="joint"` has it, and `noise`, `margin` and `backgrounds`.
    noise : array or None
        The standard deviation of each pixel of `restored`.
    error : array or None
        The standard deviation of each pixel of the sky, in its unit, if `errors` was given.
    margin : array or None
        The sky with the margin around it that the negative beams see, equally wide on opposite sides.
    coverage : array
        How many frames have data at each pixel.
    residuals : list of array
        Each frame less its model and its background, in the sky's unit.
    backgrounds : list of array
        Each frame's fitted background, with its stripes, in the sky's unit.
    history : list of float
        The misfit ‖f − Au‖ after 0, 1, 2, … iterations, in the sky's unit.
    header : astropy.io.fits.Header
        The WCS, the unit and the descriptive cards.
    frames : list of dict
        What was found in each frame, as `inspect` gives it.
    chi2 : float or None
        The reduced χ² of the fit; None where the data show no noise.
    choices : dict
        The method's parameters, whether given or chosen.
    warnings : list of str
        Reasons to doubt the result. Each was also issued as a `ChopNodWarning`.
    notes : list of str
        What was done to the frames, and which emission cannot be told from their background.

    Examples
    --------
    >>> import numpy as np
    >>> from chopnod_dask import reconstruct
    >>> result = reconstruct(np.eye(40), (9, 0), method="cg", iterations=5)
    >>> result.sky.shape, len(result.history)
    ((40, 40), 6)
    """

    sky: Image = field(repr=False)
    error: Image | None = field(repr=False)
    margin: Image | None = field(repr=False)
    coverage: Image = field(repr=False)
    residuals: list[Image] = field(repr=False)
    history: list[float] = field(repr=False)
    header: Header = field(repr=False)
    frames: list[dict[str, Any]] = field(repr=False)
    chi2: float | None
    choices: dict[str, Any]
    warnings: list[str]
    restored: Image | None = field(default=None, repr=False)
    noise: Image | None = field(default=None, repr=False)
    backgrounds: list[Image] = field(default_factory=list, repr=False)
    notes: list[str] = field(default_factory=list)
    _patterns: tuple[BeamPattern, ...] = field(default=(), repr=False)

    def to_ccddata(self) -> CCDData:
        """The sky in memory, with its WCS, unit, mask and uncertainty.

        Returns
        -------
        astropy.nddata.CCDData
            An ecliptic WCS comes as its exact equivalent in ICRS.

        Examples
        --------
        >>> import numpy as np
        >>> from astropy import units
        >>> from chopnod_dask import reconstruct
        >>> reconstruct(np.eye(40) * units.Jy, (9, 0), method="cg").to_ccddata().unit
        Unit("Jy")
        """
        from astropy.nddata import CCDData, StdDevUncertainty

        sky, keywords, meta = np.asarray(self.sky), Keywords.of(self.header), self.header.copy()
        # Cards that make no celestial WCS stay in the header.
        if (wcs := usable_wcs(keywords)) is not None:
            for key in filter(is_wcs, keywords):
                meta.remove(key)
        return CCDData(
            sky,
            uncertainty=None if self.error is None else StdDevUncertainty(np.asarray(self.error)),
            mask=np.isnan(sky),
            wcs=wcs,
            meta=meta,
            unit=astropy_unit(self.header.get("BUNIT", "")),
        )


def make_result(
    observation: Observation, solution: Solution, settings: Settings, image: Callable[[TiledImage], Image]
) -> Result:
    """`image` turns each image of the solution into the kind of array that the caller gets."""
    return Result(
        sky=image(solution.sky),
        error=image(solution.error) if solution.error else None,
        margin=image(solution.margin) if solution.margin else None,
        coverage=image(solution.coverage),
        residuals=[image(residual) for residual in solution.residuals],
        history=solution.history,
        header=sky_header(observation, solution, settings),
        frames=[report.as_json() for report in observation.reports],
        chi2=solution.chi2,
        choices=solution.plan.method.choices(),
        warnings=[in_keywords(text) for text in (*observation.warnings, *solution.warnings)],
        restored=image(solution.restored) if solution.restored else None,
        noise=image(solution.noise) if solution.noise else None,
        backgrounds=[image(background) for background in solution.backgrounds],
        notes=[in_keywords(text) for text in solution.plan.method.notes],
        _patterns=tuple(frame.pattern for frame in solution.frames),
    )
