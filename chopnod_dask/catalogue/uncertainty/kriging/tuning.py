"""The chosen numbers of kriging, as one frozen set. `estimator.py` explains the terms to which they belong.

They were fitted to the pulls of `benchmarks/accuracy/coverage.py`, `unchopped.py` and `mosaics.py`.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class KrigingTuning:
    # The background
    ring_width: float = 0.2
    """A pixel counts by half if it is off the median by its noise plus this share of the ring's spread."""
    median_share: float = 0.5
    """The share of a median's variance from the reordering of pixels that the ring's weights leave out."""

    # The fit's error
    missed_flux: float = 3.0
    """The flux, in errors of the positive beam, of a smooth source that is added to the fitted shape.

    So a bright source keeps its shape, and a faint one gets a shape that does not depend on the noise.
    """
    diffuse_width: float = 16.0
    """The σ, in pixels, of the Gaussian under which the fitted sky's geometric mean is its diffuse part."""
    unseen_diffuse: float = 0.2
    """The diffuse sky that is added everywhere, over the smooth backgrounds' rms."""
    diffuse_errors: tuple[float, ...] = (0.2, 0.2, 0.2, 2.8)
    """The errors of components of 4, 8, 16 and 32 pixels under one throw, over the diffuse sky.

    The last one also stands for all that are wider.
    """
    throws_power: float = 2.7
    """The power of the number of different throws by which the variance of those errors falls."""
    background_reach: float = 10.0
    """Diffuse sky of this many times the smooth background's rms keeps half of its error under any throws."""
    outside_errors: tuple[float, float] = (5.0, 0.13)
    """The error of the sky off the data is the sum of these multiples of it and of a pixel's noise."""
    hidden_factor: float = 55.0
    """The factor on that error if a source hides there, whose beam cancels one on the frame."""
    cloud_widths: tuple[float, ...] = (0.8, 1.6)
    """The σ of the Gaussians that stand for a cloud around a source, over the aperture's radius."""
    cloud_factor: float = 4.0
    """The prior's width for a missed cloud's flux in an aperture, over the flux that was missed there."""

    # The beams
    flawed_shift: float = 0.5
    """The error of a throw's length, in pixels, beyond the shift that the fit has found in a flawed beam."""
    hidden_gain: float = 0.25
    """The share of the gain's stated error that the fit hides in the sky, under a source's own beams."""
    map_error: float = 0.03
    """The least share by which an unchopped map differs from the sky, since its beam is no exact Gaussian."""

    # The noise
    noise_band: tuple[float, float] = (3.0, 6.0)
    """The σ, in pixels, of two Gaussians whose difference passes what an aperture does of the residual."""
    noise_window: float = 14.0
    """The σ, in pixels, of the Gaussian under which that difference gives the local noise."""
    chance_excess: float = 0.4
    """The logarithm of the local over the stated variance of which half is put down to chance."""
    absorbed_noise: float = 8.0
    """The excess variance that the fit has taken into the sky under emission, over that which it has left."""

    # The estimate
    clear_flux: float = 6.0
    """The fitted flux, in errors, from which it gets half of `fit_weight`. Fainter ones are biased."""
    fit_weight: float = 0.75
    """The weight of a clear source's fitted flux in its mean with the kriged one."""
    outside_weight: float = 0.7
    """The weight of the fitted flux where sky off the data rules the error, since the fit knows its shape."""


KRIGING = KrigingTuning()
