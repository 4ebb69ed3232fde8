"""The chosen numbers that decide how an unchopped map is calibrated and weighed, as one frozen set.

Lengths are in the map's cells, unless another unit is given.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class MapTuning:
    # The map's beam
    sharpest: float = 5.0
    """The least standard deviation, in pixels, to which a beam is widened. Stars are left to the frames."""
    antialias: float = 0.45
    """The σ of the Gaussian that keeps finer pixels from falling between the cells."""

    # The comparison with a frame
    fine_width: float = 0.8
    middle_width: float = 2.5
    wide_width: float = 8.0
    """The σ of three Gaussians. Each band is the difference of two neighbours among them."""
    least_cover: float = 0.75
    """The share of the beam that must lie on the frame's data."""
    lost_brightness: float = 1.5
    """The brightness assumed where the beam leaves the frame, over the chopped map's highest nearby."""

    # The regression
    windows: int = 6
    """The most windows in which the map is calibrated."""
    window_side: int = 96
    """The side of each of those windows."""
    rounds: int = 4
    """The most Gauss–Newton steps on the map's shift and on half its beam's variance."""
    least_step: float = 0.005
    """The size under which such a step is not worth taking."""
    reweightings: int = 8
    """The number of times that the robust weights are estimated."""
    clear_significance: float = 3.0
    """The significance at which a place counts half as much, in the first guess of the scale."""
    fine_coherence: float = 20.0
    wide_coherence: float = 200.0
    """The number of cells that share one value of the noise, in each band."""
    block_side: int = 12
    """The side of the squares whose errors count as independent."""
    shared_variance: float = 2.0
    """The factor on the variance for what the squares share, as the beams of one source do."""
    tolerated_mismatch: float = 0.1
    """The mismatch under which every bright region counts alike, so that no single source sets the scale."""
    noise_error: float = 0.2
    """The share by which the variance of the map's noise, and so the correction for it, may be wrong."""
    least_scale_error: float = 0.01
    """The least relative error of the scale, which stands for what no model of the beam holds."""

    # The zero
    level_width: float = 2.0
    """The σ of the Gaussian under which the map's levels are judged."""
    lowest_quantile: float = 0.01
    """The quantile of a map that counts as its lowest level, so that a few bad pixels do not set that."""
    faint_share: float = 0.2
    """The share of a window that counts as its faintest part."""
    fitted_side: int = 512
    """The largest side, in pixels, of the part of that window in which the frame's sky is fitted."""


MAP_TUNING = MapTuning()
