"""The minimiser is a projected gradient method with momentum, and a step length for each component.

For the gradient g of the terms, the penalties λ and the step lengths τ, an iteration is

    a' = max(0, a + μ d − s τ (g(a + κ μ d) + λ)).

Here a are the coefficients, d is their last move, and the momentum μ is n / (n + 3) in iteration n, up to a
limit. With κ = 1 this is FISTA (Beck and Teboulle 2009, SIAM J. Imaging Sci. 2, 183), and with κ = 0 it is
Polyak's heavy ball; Johnstone and Moulin (2017, Comput. Optim. Appl. 67, 259) treat those in between.

On a quadratic with the curvature h, it is stable while s τ h < 2 (1 + μ) / (1 + 2 κ μ). So a smaller κ allows
longer steps, with which slow modes settle sooner, but it damps the fast modes less. The factor s is that
limit, and τ h stays a little under 1. All of it is local, so tiles need global sums only to test convergence.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....core.frame import Array
from ....kernels.descent import Inertia, Level, descend, descend_levels
from ....kernels.formulas import step_length
from ....kernels.pyramid import analyse
from ....kernels.sums import squared_moves
from ....kernels.team import is_shared, share_rows
from ....model.scales import LEVELS
from .objective import Objective
from .state import State

_LOOK_AHEAD = 0.25
"""This is κ. It allows twice the steps of FISTA, and so takes 0.7 of its iterations. Less gains no more."""
_MOST_MOMENTUM = 0.99
"""The weights change from round to round, so the past must fade."""
_STEP_SHARE = 0.975
"""A step length τ is this share of the inverse of the bound on the curvature."""


def set_steps(state: State, curvatures: Sequence[Array]) -> None:
    """Set each component's step length from the bound on its curvature."""
    for curvature, steps in zip(curvatures, state.steps, strict=True):
        step_length(curvature, _STEP_SHARE, steps)


def take_step(objective: Objective, state: State, iteration: int) -> None:
    """Move the state by one iteration. The objective must have been moved to `state.ahead`."""
    momentum = min(iteration / (iteration + 3), _MOST_MOMENTUM)
    lead = _LOOK_AHEAD * momentum
    inertia = Inertia(lead, carry=1 / _LOOK_AHEAD, stretch=2 * (1 + momentum) / (1 + 2 * lead))
    gradient, window = objective.gradient(), objective.window
    gradients = [*map(np.empty_like, state.ahead[1:]), np.empty((0, 0), gradient.dtype)]
    levels = tuple(map(Level, state.coefficients, state.ahead, state.penalties, state.steps, gradients))
    for number, level in enumerate(levels):
        if not is_shared(window.shape):
            descend_levels(levels, number, gradient, window.corners, inertia)
            return
        share_rows(descend, window.shape, level, gradient, window.corners, inertia)
        gradient, window = level.reduced, window.on_level(1)


def optimality(objective: Objective, state: State) -> tuple[float, int]:
    """Return the squared norm of the gradient mapping, and the number of components above zero.

    The mapping is the move of a plain step over √τ. It vanishes at the minimum alone, and its square is at
    most about twice the fall in the objective that the step brings. A component's share of it is about its
    distance from its own optimum in standard deviations. The objective must have been moved to the state's
    coefficients.
    """
    gradients = analyse(objective.gradient(), LEVELS)
    windows = (objective.core.on_level(level).corners for level in range(LEVELS))
    squares, active = zip(
        *map(squared_moves, state.coefficients, gradients, state.penalties, state.steps, windows), strict=True
    )
    return sum(squares), sum(active)
