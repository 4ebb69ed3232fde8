"""The chosen numbers of the default method, as one frozen set.

`python -m benchmarks.accuracy --sensitivity` changes each field of `Tuning` by ±30% and prints what that does
to the accuracy on the tuning cases, which is how to refit them. Significances are in standard deviations.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """`methods/joint/fit/objective.py` defines the components, levels and penalties of which these speak."""

    # The prior
    threshold: float = 4.0
    """The significance that a component needs where the sky around it is empty."""
    release: float = 0.3
    """The significance of the neighbouring components at which a component's penalty is halved."""
    release_slope: float = 0.85
    """The factor by which that falls from each level to the next, where wide components are favoured."""
    finer_weight: float = 2.0
    """The weight of the next finer level's height in that significance, where they are favoured."""
    crowding: float = 0.1
    """The share of a region's finest components that are active when their penalty is halved.

    It is never lowered below one standard deviation.
    """
    floor: float = 3.0
    """The share of the penalty that always stays, over the relative error of a pixel.

    It pushes what no throw sees towards zero.
    """
    floor_factor: float = 1.7
    """The factor on that share where wide components are favoured, lest they make a pedestal."""

    # The continuation and the minimiser
    first_error: float = 0.1
    """The share of each pixel's value that counts as its error in the first round."""
    last_error: float = 0.002
    """The share of each pixel's value that counts as its error in the final objective.

    No flat field is better, and it bounds the condition number.
    """
    beam_lead: float = 2.0
    """The factor by which the negative beams' relative error passes the pixels' until the last round."""
    fine_first: float = 0.3
    """The power of the error's fall by which each wider level's steps are shortened until the last round."""
    crossing_angle: float = 30.0
    """The angle, in degrees, from which two throws see each other's ghosts."""
    rounds: int = 8
    """The number of rounds in which the weights are estimated, where wide emission is `bright`."""
    bright: float = 60.0
    """The height of wide emission, in a pixel's noise, that takes `rounds` rounds."""
    rounds_per_doubling: float = 2.0
    """The number of further rounds for each doubling of that height. Without them a planet keeps ghosts."""
    fewest_rounds: int = 6
    """The number of rounds for a sky without bright, wide emission."""
    filled_rounds: int = 12
    """The least number of rounds for a filled field."""
    flat_start_error: float = 0.008
    """The pixels' relative error down to which a large object is fitted without a smooth background."""
    settling_rounds: int = 6
    """The pilot fit's rounds in which the error falls. With fewer, ghosts feign flaws in the beams."""
    large_settling_rounds: int = 14
    """The number of those rounds for a large object, whose ghosts fade more slowly."""
    measuring_rounds: int = 3
    """The pilot fit's further rounds, in which the beams are measured."""
    restart_fall: float = 25.0
    """The factor by which a measured variance must fall in one round for the pilot fit to start again."""
    period: int = 10
    """The number of iterations in a round, and between tests of convergence.

    With fewer, a pilot fit takes sky for noise.
    """
    tolerance: float = 0.009
    """The optimality residual at which a fit has converged."""

    # The noise
    sky_rejection: float = 8.0
    """The power of the ratio by which a variance is lowered where it cancels along the throw, as sky does."""
    anisotropy: float = 2.0
    """The factor by which a variance may cancel along the throw before any of it counts as sky.

    A background with ripples across the throw can reach it.
    """
    summed_area: float = 0.3
    """The least share of a frame that must remain when it is summed along the throw."""
    steepest: float = 32.0
    """The most by which a background's variance rises in each of the two octaves above the pixels' noise."""
    strongest_background: float = 14.0
    """The largest amplitude of a real background, over the noise's, in the first smooth band.

    Ten real frames have up to 11. A plateau that is this many times a pixel's noise may be a large object.
    """
    background_slope: float = 2.5
    """The factor by which that amplitude rises from each octave to the next, as in the most uneven frames."""
    least_in_view: float = 0.36
    """The share of a large object's beams that the frames must show, or else it is a background.

    Objects up to two throws wide have 0.39 or more, and a sky that mimics a background under 0.33.
    """
    compact_area: float = 0.05
    """The share of a frame's area that its brightest sky may fill and still not count as a large object.

    Empty pixels that fill less are too few to give the frame's level.
    """
    clear_background: float = 16.0
    """A filled field's background is measured anew if its variance passes the first estimate so much."""
    flat_share: float = 0.25
    """The backgrounds of many throws count as sky if one sky leaves under this share of their power."""
    local_tolerance: float = 2.0
    """The factor by which a region's residual variance may pass the frame's before it weighs less."""
    local_limit: float = 15.0
    """The largest factor by which a noisy region may weigh less, lest a bright source pass for noise.

    At an edge, its square applies.
    """
    overlap_significance: float = 3.0
    """The significance from which the backgrounds of overlapping pointings count as different."""
    plane_error_area: float = 200.0
    """The widest band's noise, over the error variance of a background that the overlaps gave.

    With less, that error becomes a false glow in a field of stars. More costs wide emission.
    """
    sample_error: float = 0.05
    """The share of the detail under a smoothed value by which overlapping pointings may differ there."""
    sample_edge_error: float = 0.5
    """The further such share at a frame's edge, over the share of the smoothing kernel that has no data."""
    most_weight: float = 4.0
    """The most by which a file's own errors raise a pixel's weight, as the step lengths require."""
    least_seen: float = 0.1
    """The share of one beam that must have data for a pixel to be restored.

    With less, only the far taps of an interpolating filter have data, and they amplify noise.
    """

    # The beams
    first_beam_error: float = 0.15
    """The share of a negative beam that may be wrong until its flaws are measured."""
    beam_error: float = 0.02
    """The least share of a negative beam that may still be wrong once its flaws are measured."""
    forgiven_beam_error: float = 0.2
    """The largest beam error that χ² allows for. More would hide a wrong throw."""
    clear_beam: float = 40.0
    """A beam shows its own distortion if it has this many times the power of any positive emission nearby."""
    coherence: float = 10.0
    """The number of pixels that share one error of a beam. Its variance counts as white times this."""
    usual_shift: float = 0.5
    """The prior's width for a beam's shift, in pixels, and for its blur, in pixels²."""
    usual_gain: float = 0.05
    """The prior's width for a beam's gain."""
    beam_significance: float = 4.0
    """The significance from which the beams count as flawed."""
    explained: float = 0.05
    """The share of the residual on bright emission that the beams' flaws must also explain."""

    # Outliers, stripes and frames that do not match
    spike_significance: float = 5.5
    """The significance from which a pixel may be a hot one or a cosmic ray."""
    spike_sharpness: float = 3.0
    """The least ratio of a spike's height above its neighbours to theirs above the sky.

    A star 1.5 pixels wide reaches 2.5.
    """
    stripe_significance: float = 5.5
    """The significance from which stripes are removed."""
    match_significance: float = 5.5
    """The significance from which a frame's offset or gain, or a level of all pointings, is corrected."""
    least_shift: float = 0.1
    """The least shift of a frame or a beam, in pixels, that is corrected. Less would gain nothing."""

    # Single frames in the pilot fit, and their matching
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

    # An unchopped map
    map_coherence: float = 30.0
    """The number of the map's cells that share one difference from the sky.

    The square of that difference counts as white noise times this.
    """


TUNING = Tuning()
