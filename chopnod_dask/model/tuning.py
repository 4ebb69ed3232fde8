"""The chosen numbers of the default method, as one frozen set that is passed to whatever needs them.

`python -m benchmarks.accuracy --sensitivity` changes each by ±30% and prints what that does to the
accuracy on the tuning cases, which is how to refit them. Significances are in standard deviations.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The prior
    threshold: float = 4.0
    """The significance that a component needs where the sky around it is empty."""
    release: float = 0.3
    """The significance of the neighbouring components at which a component's penalty is halved."""
    crowding: float = 0.1
    """The share of a region's fine components that are active when the finest ones' penalty is halved."""
    most_crowding: float = 2.0
    """In that unit, the most that counts, so the finest components still need a third of the threshold."""
    floor: float = 3.0
    """Times the error below, the share of the penalty that stays. It pushes what no throw sees to zero."""

    # The continuation and the minimiser
    first_error: float = 0.1
    """The share of each pixel's value that counts as its error in the first round."""
    last_error: float = 0.002
    """The same in the objective itself. No flat field is better, and it bounds the condition number."""
    beam_lead: float = 2.0
    """How many times that error the negative beams have until the last round."""
    fine_first: float = 0.3
    """The power of the error's fall by which each wider level's steps are shortened until the last round."""
    rounds: int = 8
    """In which the weights are estimated, where no wide emission is bright."""
    bright: float = 70.0
    """In a pixel's noise, the height of wide emission that needs more rounds. Else a planet keeps ghosts."""
    settling_rounds: int = 6
    """Those in which the error falls in the pilot fit. With fewer, ghosts feign flaws in the beams."""
    measuring_rounds: int = 3
    """Those that follow there, in which the beams are measured."""
    restart_fall: float = 25.0
    """The factor by which a measured variance must fall in one round for the pilot fit to start again."""
    period: int = 14
    """Iterations in a round, and between tests of convergence. With fewer, a pilot takes sky for noise."""
    momentum: float = 0.99
    """The most of FISTA's. The weights change from round to round, so the past must fade."""
    tolerance: float = 0.006
    """The optimality residual at which a fit has converged. Twice this adds 7% to a filled field's error."""

    # The noise
    sky_rejection: float = 8.0
    """The power of the ratio by which a variance is lowered where it cancels along the throw, as sky does."""
    anisotropy: float = 2.0
    """That ratio counts only beyond this, which a background with ripples across the throw can reach."""
    comb_area: float = 0.3
    """The least share of a frame that must remain when it is summed along the throw."""
    steepest: float = 32.0
    """The most by which a background's variance rises in each of the two octaves above the pixels' noise."""
    faint_sky: float = 1.2
    """The most by which sources under the threshold raise the fine variance of empty sky."""
    strongest_background: float = 25.0
    """Its amplitude on the first smooth level, over the noise's. Real ones have up to 10, lost planets 35."""
    clear_background: float = 16.0
    """A filled field's background is measured anew if it passes both the noise and its estimate so much."""
    flat_share: float = 0.25
    """The backgrounds of many throws count as sky if one sky leaves under this share of their power."""
    local_tolerance: float = 2.0
    """The factor by which a region's residual variance may pass the frame's before it weighs less."""
    local_limit: float = 15.0
    """The most by which it may then weigh less, lest a bright source pass for noise. Squared at an edge."""
    overlap_significance: float = 3.0
    """From which the backgrounds of overlapping pointings count as different."""
    plane_error_area: float = 200.0
    """Times the variance of such a background's error, the widest band's noise.

    With less, that error becomes a false glow in a field of stars. More costs wide emission.
    """
    sample_error: float = 0.05
    """The share of the detail under a smoothed value by which overlapping pointings may differ there."""
    sample_edge_error: float = 0.5
    """The same at a frame's edge, over the share of the smoothing's kernel that has no data."""

    # The beams
    first_beam_error: float = 0.15
    """The share of a negative beam that may be wrong until its flaws are measured."""
    beam_error: float = 0.02
    """The least share of a negative beam that may still be wrong once its flaws are measured."""
    clear_beam: float = 40.0
    """A beam shows its own distortion if it has this many times the power of any positive emission nearby."""
    coherence: float = 10.0
    """The pixels that share one error of a beam, by which its variance is multiplied to count as white."""
    usual_shift: float = 0.5
    """In pixels, and for blurs in pixels²: the prior's width for a beam's aberrations."""
    usual_gain: float = 0.05
    """The same for a beam's gain."""
    beam_significance: float = 4.0
    """From which the beams count as flawed."""
    explained: float = 0.05
    """The share of the residual on bright emission that their flaws must also explain."""

    # Outliers, stripes and frames that do not match
    spike_significance: float = 5.5
    """From which a pixel may be a hot one or a cosmic ray."""
    spike_sharpness: float = 3.0
    """A star 1.5 pixels wide stands 2.5 times as far above its neighbours as they do above the sky."""
    stripe_significance: float = 5.5
    """From which stripes are removed."""
    match_significance: float = 5.5
    """From which a frame's offset or gain is corrected, or a level that all pointings share."""
    least_shift: float = 0.1
    """In pixels: frames or beams that are off by less are left, since moving them gains nothing."""

    # An unchopped map
    map_coherence: float = 30.0
    """The map's cells that share one difference from the sky, by which its square counts as white noise."""


TUNING = Tuning()


@dataclass(frozen=True)
class PhotometryTuning:
    """How wrong photometry takes a beam to be, where `Tuning.beam_error` says so for the fit.

    `benchmarks/accuracy/coverage.py` gives the pulls by which to refit these.
    """

    gain_error: float = 0.015
    """The relative error of a displaced beam's gain, beyond the error that the fit states for it."""
    shift_error: float = 0.1
    """The error of a displaced beam's place, in pixels, beyond that which `shift_per_gain` gives."""
    shift_per_gain: float = 3.3
    """The error of a beam's place, in pixels, over that of its gain. Data that hide one hide the other."""
    worst_ghost: float = 0.05
    """The largest share of a displaced beam that may be left in the sky.

    It bounds the ghosts of the real sources in docs/accuracy.md.
    """
    map_beam_error: float = 0.03
    """The relative error of a flux on an unchopped map, from its beam's departure from a Gaussian."""


PHOTOMETRY_TUNING = PhotometryTuning()
