"""This module holds the chosen numbers with which the default method measures its frames, as a frozen set."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class PilotTuning:
    """These numbers add to those of `tuning.Tuning`. Significances are in standard deviations."""

    # Single frames and their matching
    strongest_band: float = 0.02
    """No dot of a star's band is a larger share of that star. Whatever is brighter counts as a beam."""
    flaw_significance: float = 3.0
    """A noisy rim, or a patch of sky without negative beams, loses weight from this significance on."""
    bump_contour: float = 0.1
    """Patches of sky are outlined at this multiple of a pixel's noise."""
    smooth_lines: int = 33
    """A feature counts as smooth from this number of lines on. A star's band is under half as wide."""
    line_distortion: float = 0.1
    """The slope of the detector's lines may differ by this much from the edges'. FORCAST's reach 0.07."""
    least_spike_beam: float = 0.2
    """A sharp pixel is a star if another beam has this share of its expected height.

    Smoothing leaves two thirds of that height, of which a fractional throw and a blur may leave a third.
    """
    least_on_frame: float = 0.5
    """A sky is an object, however much its beams cancel, if this share of what is left is on the frame.

    Wide sources under short throws have 0.59 or more, and a sky that mimics a background under 0.4.
    """
    isolated: float = 0.78
    """A sky counts as standing alone if that share is above this one. Filled fields have up to 0.74."""
    correlated_pixels: float = 30.0
    """About this many pixels share their noise in the detail by which frames are matched."""

    # A source on a star's negative beam
    coincidence: float = 9.0
    """A source that happens to lie on a given beam costs this much χ², which means odds of about 1 in 100."""
    common_gain: float = 0.12
    """All displaced beams may be weak together by about this much. Real pairs have gains down to 0.75."""
    darkest_source: float = 0.15
    """At most this share of the power in such a source's fitted image may be negative."""

    # The overlaps of a mosaic
    samples_per_side: int = 16
    """A typical pointing is reduced to this many coarse samples along its side."""
    least_sample_spacing: float = 3.0
    """Samples are at least this many pixels apart. Finer detail is not smooth enough to interpolate."""
    least_sample_cover: float = 0.75
    """A sample is kept only if this share of its smoothing kernel has data."""
    window_reach: float = 1.1
    """A window of pointings reaches this many of their sides from the first one's middle."""
    neighbour_reach: float = 1.2
    """A neighbour's middle is at most this many sides of a pointing away."""
    sample_width: float = 0.75
    """Samples are smoothed by a Gaussian of this σ, in spacings. It leaves 6% of their finest wave."""
    knot_spacing: float = 1.3
    """The sky's knots are this many sample spacings apart. At 1, a thin overlap would show nothing."""
    background_index: float = 2.5
    """A background's power goes as 1 / frequency to this power. Real ones have 2 to 3."""
    least_tilt: float = 0.1
    """The tilts have at least this share of the levels' variance.

    A tilt that all pointings share shows only as a difference of their levels.
    """


PILOT_TUNING = PilotTuning()
