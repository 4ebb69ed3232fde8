"""The fitted numbers of the default method. Bounds that follow from a stated reason stand beside their code.

`python -m benchmarks.accuracy --sensitivity` changes each by ±30% and prints what that does to the
accuracy on the tuning cases, which is how to refit them. Significances are in standard deviations.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass
class Constants:
    # The sky's penalty
    threshold: float = 4.0
    """The significance that a component needs where the sky around it is empty."""
    release: float = 2.7
    """The significance of the neighbouring components at which a component's penalty is halved."""
    release_by_level: float = 0.92
    """The factor on it for each coarser level, where a small bias moves much flux."""
    debiasing: float = 3.0
    """In the final rounds, the penalty on clear sources is divided by up to one more than this."""
    ghost_penalty: float = 8.0
    """The first rounds' added penalty on emission under displaced beams, per model variance and curvature."""
    crowding: float = 0.05
    """The share of active components at which a region's penalty is halved, in white noise."""
    filled_contrast: float = 40.0
    """The significance of a field's usual structure at which the floor under the penalty is half a σ."""

    # The noise
    sky_rejection: float = 3.0
    """The power of the ratio by which a variance is lowered where it cancels along the throw, as sky does."""
    anisotropy: float = 2.0
    """That ratio counts only beyond this, which a background with ripples across the throw can reach."""
    comb_area: float = 0.3
    """The least share of a frame that must remain when it is summed along the throw."""
    steepest_spectrum: float = 30.0
    """The most by which the background's variance grows from one band to the next. A slope gives 16."""
    smoothest_noise: float = 2.5
    """The most by which the finest band's variance is taken to lie under the next one's."""
    local_tolerance: float = 1.5
    """The factor by which a region's residual variance may pass the frame's before it weighs less."""
    local_limit: float = 15.0
    """The most by which it may then weigh less, so that no bright source is ever taken for noise."""

    # The beams
    first_beam_error: float = 0.1
    """The beam error with which a fit starts, and which stays where no beam is bright."""
    beam_limit: float = 0.25
    """The most to which one source's beam error is raised, where distortion has moved its beams."""
    shrinkage_share: float = 1.5
    """The factor on the misfit that a source's own shrinkage predicts in its negative beams."""
    usual_shift: float = 0.5
    """In pixels, and for blurs in pixels²: the prior's width for a beam's aberrations."""
    usual_gain: float = 0.05
    """The same for a beam's gain. A smaller change cannot be told from the bias of the fit."""

    # Outliers, stripes and frames that do not match
    significance: float = 5.5
    """From which a spike, a stripe pattern or a frame's offset or gain counts as real."""
    least_shift: float = 0.1
    """In pixels: frames that differ by less are left as they are, since moving them gains nothing."""
    spike_sharpness: float = 3.0
    """A star 1.5 pixels wide stands 2.5 times as far above its neighbours as they do above the sky."""

    # The schedule
    rounds: int = 15
    """Reweightings of a fit from a blank sky."""
    period: int = 20
    """Iterations from one reweighting to the next."""


CONSTANTS = Constants()
