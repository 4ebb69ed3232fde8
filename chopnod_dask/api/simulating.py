"""`simulate`, and what it returns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from ..core.beams import BeamPattern
from ..core.errors import usage_error
from ..core.frame import Array
from ..frames.report import pattern_cards
from ..io.headers import Keywords
from ..io.units import astropy_unit
from ..io.wcs import usable_wcs, wcs_cards, with_origin_at
from ..options.declaration import from_values
from ..options.simulation import NoiseModel, SimulatedThrows
from ..pipeline.simulation import simulate_sky
from .arguments import given_keywords
from .images import image_of
from .keywords import errors_in_keywords

if TYPE_CHECKING:
    from astropy.nddata import CCDData
    from astropy.wcs import WCS

    from .keywords import Amount, Nods, Pairs


class _Images(NamedTuple):
    """The three parts into which a `Simulation` unpacks."""

    frames: list[Array]
    truth: Array
    snr: list[float]


class Simulation(_Images):
    """Simulated frames and the sky that they show, as `simulate` returns them.

    It unpacks into its three attributes. The sky's WCS and unit are in `wcs` and `to_ccddata`.

    Attributes
    ----------
    frames : list of ndarray
        A frame for each throw, in the sky's unit.
    truth : ndarray
        The sky on the frames' grid.
    snr : list of float
        Each frame's signal-to-noise ratio in decibels, which is 20 log₁₀ of the noiseless frame's range over
        the standard deviation of the noise.

    Examples
    --------
    >>> import numpy as np
    >>> from chopnod_dask import simulate
    >>> frames, truth, snr = simulate(np.eye(40), (9, 0))
    >>> truth.shape, snr
    ((40, 22), [inf])
    """

    _cards: Keywords | None = None
    """The WCS and the unit on the frames' grid."""
    _patterns: Sequence[BeamPattern] = ()

    @property
    def wcs(self) -> WCS | None:
        """The celestial WCS of the frames and the truth, if the sky had one."""
        return usable_wcs(self._cards) if self._cards else None

    def to_ccddata(self) -> list[CCDData]:
        """Return the frames with their WCS, unit and throws, so that `reconstruct` needs nothing more.

        Returns
        -------
        list of astropy.nddata.CCDData
            A frame for each throw.

        Examples
        --------
        >>> import numpy as np
        >>> from chopnod_dask import simulate
        >>> (frame,) = simulate(np.eye(40), (9, 0)).to_ccddata()
        >>> frame.meta["CHOPDX"]
        9.0
        """
        from astropy.io.fits import Header
        from astropy.nddata import CCDData

        if self._cards is None:
            raise usage_error("this Simulation was not made by `simulate`")
        unit = astropy_unit(self._cards.get("BUNIT", ""))
        headers = [[(key, *card) for key, card in pattern_cards(each).items()] for each in self._patterns]
        return [
            CCDData(frame, wcs=self.wcs, meta=Header(cards), unit=unit)
            for frame, cards in zip(self.frames, headers, strict=True)
        ]


def simulate(
    sky: Any,
    throw: Pairs | None = None,
    *,
    nod: Nods | None = None,
    throw_arcsec: Pairs | None = None,
    nod_arcsec: Pairs | None = None,
    sigma1: Amount = 0.0,
    sigma2: Amount = 0.0,
    seed: int = 0,
) -> Simulation:
    """Chop and nod a sky, once for each throw.

    The frames are smaller than the sky by the largest throw on each side, so that their beams see real sky.

    Parameters
    ----------
    sky : array, Quantity, CCDData, Cutout2D, HDU or HDUList
        The true sky. A frame is NaN wherever one of its beams sees a missing pixel.
    throw : (dx, dy) or a list of such
        The chop throws in pixels, with dx along a row. Each makes a frame.
    nod : (dx, dy), 'parallel', 'none' or a list of such, optional
        The nod in pixels, for all frames or for each. The default, 'parallel', gives three beams.
    throw_arcsec : (length, angle) or a list of such, optional
        The throws in arcseconds and degrees east of north, in place of `throw` on a sky with a WCS.
    nod_arcsec : (length, angle) or a list of such, optional
        The nod in arcseconds and degrees east of north, in place of `nod`.
    sigma1 : float or Quantity, optional
        The standard deviation of each exposure's background noise, in the sky's unit.
    sigma2 : float or Quantity, optional
        Photon noise, in the sky's unit: each exposure of a sky u has the variance sigma1² + sigma2 u.
    seed : int, optional
        The seed of the noise.

    Returns
    -------
    Simulation
        The frames, the sky on their grid, their signal-to-noise ratios and their WCS.

    Raises
    ------
    InputError
        If the sky is too small for the throws, or an argument cannot be used.

    Examples
    --------
    >>> import numpy as np
    >>> from chopnod_dask import simulate
    >>> (frame,) = simulate(np.pad([[1.0]], 5), (2, 0)).frames
    >>> (frame[5] + 0).tolist()
    [0.0, -1.0, 0.0, 2.0, 0.0, -1.0, 0.0]
    """
    with errors_in_keywords():
        image = image_of(sky, "the sky")
        options = {"throw": throw, "nod": nod, "sigma1": sigma1, "sigma2": sigma2, "seed": seed}
        options |= {"throw_arcsec": throw_arcsec, "nod_arcsec": nod_arcsec}
        values = given_keywords(options, SimulatedThrows, NoiseModel, units=lambda: [image.unit])
        throws, noise = from_values(SimulatedThrows, values), from_values(NoiseModel, values)
        simulated = simulate_sky(image.pixels, image.keywords, throws, noise, image.name)
    frames = simulated.frames
    box = simulated.box
    made = Simulation([frame.pixels for frame in frames], simulated.truth, [frame.snr for frame in frames])
    made._cards = with_origin_at(wcs_cards(image.keywords), box.left, box.top).updated({"BUNIT": image.unit})
    made._patterns = [frame.pattern for frame in frames]
    return made
