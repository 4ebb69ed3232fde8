"""What `reconstruct` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..files.keywords import Keywords
from ..files.wcs import build_wcs, is_celestial, is_wcs

if TYPE_CHECKING:
    import dask.array
    from astropy.io.fits import Header
    from astropy.nddata import CCDData

    Image = np.ndarray | dask.array.Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A reconstruction. Its images are Dask arrays if any frame was one, else NumPy arrays."""

    sky: Image = field(repr=False)
    """On the frames' grid and in their unit; NaN where no frame has data."""
    error: Image | None = field(repr=False)
    """The standard deviation of the sky, if `errors` was given."""
    margin: Image | None = field(repr=False)
    """The sky with the margin that the beams see, equally wide on opposite sides. Only `joint` has one."""
    coverage: Image = field(repr=False)
    """How many frames have data at each pixel."""
    residuals: list[Image] = field(repr=False)
    """Each frame less its model."""
    history: list[float] = field(repr=False)
    """‖f − Au‖ after 0, 1, 2, … iterations."""
    header: Header = field(repr=False)
    """The WCS, the unit and the descriptive cards."""
    frames: list[dict[str, Any]] = field(repr=False)
    """What was found in each frame, as `inspect` gives it."""
    chi2: float | None
    """Reduced; None where the data show no noise."""
    choices: dict[str, Any]
    """The method's parameters, whether given or chosen."""
    warnings: list[str]

    def to_ccddata(self) -> CCDData:
        """The sky in memory, with its WCS, unit, mask and uncertainty."""
        from astropy import units
        from astropy.nddata import CCDData, StdDevUncertainty

        sky, keywords, meta = np.asarray(self.sky), Keywords.of(self.header), self.header.copy()
        wcs = build_wcs(keywords, "the sky") if is_celestial(keywords) else None
        for key in filter(is_wcs, keywords) if wcs else ():
            meta.remove(key)
        return CCDData(
            sky,
            uncertainty=None if self.error is None else StdDevUncertainty(np.asarray(self.error)),
            mask=np.isnan(sky),
            wcs=wcs,
            meta=meta,
            unit=units.Unit(self.header.get("BUNIT", ""), parse_strict="warn"),
        )
