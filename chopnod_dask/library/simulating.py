"""`simulate`, and what it returns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..core.box import Box
from ..core.frame import Array, read_box
from ..files.arrays import array_image
from ..options.reading import ReadOptions
from ..options.simulation import NoiseModel
from ..pipeline.simulation import observe
from .arguments import option_groups
from .messages import errors_in_keywords

if TYPE_CHECKING:
    from .signatures import Amount, Nods, Pairs


class Simulation(NamedTuple):
    """Simulated frames and the sky that they show, as `simulate` returns them.

    Attributes
    ----------
    frames : list of ndarray
        One for each throw, in the sky's unit.
    truth : ndarray
        The sky on the frames' grid.
    snr : list of float
        Of each frame, in decibels: 20 log₁₀(range of the noiseless frame / standard deviation of the noise).

    Examples
    --------
    >>> import numpy as np
    >>> from chopnod_dask import simulate
    >>> frames, truth, snr = simulate(np.eye(40), (9, 0))
    >>> truth.shape, snr
    ((40, 22), [inf])
    """

    frames: list[Array]
    truth: Array
    snr: list[float]


def simulate(
    sky: Any,
    throw: Pairs,
    *,
    nod: Nods | None = None,
    sigma1: Amount = 0.0,
    sigma2: Amount = 0.0,
    seed: int = 0,
) -> Simulation:
    """Chop and nod a sky, once for each throw.

    The frames are smaller than the sky by the largest throw on each side, so that their beams see real sky.

    Parameters
    ----------
    sky : array, Quantity, CCDData, HDU or HDUList
        The true sky. A frame is NaN wherever one of its beams sees a missing pixel.
    throw : (dx, dy) or a list of such
        The chop throws in pixels, with dx along a row. Each makes a frame.
    nod : (dx, dy), 'parallel', 'none' or a list of such, optional
        The nod in pixels, for all frames or for each. The default, 'parallel', gives three beams.
    sigma1 : float or Quantity, optional
        The standard deviation of each exposure's background noise, in the sky's unit.
    sigma2 : float or Quantity, optional
        Photon noise, in the sky's unit: each exposure of a sky u has the variance sigma1² + sigma2 u.
    seed : int, optional
        Of the noise.

    Returns
    -------
    Simulation
        The frames, the sky on their grid and their signal-to-noise ratios.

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
        image = array_image(sky, "the sky")
        options = {"throw": throw, "nod": nod, "sigma1": sigma1, "sigma2": sigma2, "seed": seed}
        reading, noise = option_groups(options, ReadOptions, NoiseModel, units=lambda: [image.unit])
        whole = Box.of(image.pixels.shape)
        simulated = observe(read_box(image.pixels, whole, whole, np.float64), reading, noise, image.name)
    frames = simulated.frames
    return Simulation([frame.pixels for frame in frames], simulated.truth, [frame.snr for frame in frames])
