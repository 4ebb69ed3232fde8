"""The minimiser is diagonally preconditioned FISTA (Beck and Teboulle 2009, SIAM J. Imaging Sci. 2, 183).

For the gradient g of the terms, the penalties λ and a step τ for each component, an iteration is

    a' = max(0, y − τ (g(y) + λ)),    y' = a' + μ (a' − a).

Here a are the coefficients, y is the extrapolated point (`State.ahead`), and the momentum μ is n / (n + 3) in
iteration n, up to a limit. All of it is local, so tiles need global sums only to test for convergence.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ....core.box import Box
from ....core.frame import Array
from ....kernels.descent import Level, descend, descend_levels
from ....kernels.formulas import step_length
from ....kernels.pyramid import analyse
from ....kernels.sums import squared_moves
from ....kernels.team import is_shared, share_rows
from ....model.scales import LEVELS
from .objective import Objective
from .state import State

_OVERSHOOT = 1.3
"""A step is this factor over the bound on the curvature. On a quadratic, FISTA diverges from 4/3 on."""


def set_steps(state: State, curvatures: Sequence[Array]) -> None:
    """Set each component's step length from the bound on its curvature."""
    for curvature, steps in zip(curvatures, state.steps, strict=True):
        step_length(curvature, _OVERSHOOT, steps)


class Fista:
    """This class takes the steps of FISTA on a state, which it changes in place."""

    def __init__(self, state: State, most_momentum: float) -> None:
        self._state = state
        self._most_momentum = most_momentum

    def step(self, gradient: Array, window: Box, iteration: int) -> None:
        """Take one step, given the terms' gradient at the extrapolated point in a window of the block."""
        state = self._state
        momentum = min(iteration / (iteration + 3), self._most_momentum)
        gradients = [*map(np.empty_like, state.ahead[1:]), np.empty((0, 0), gradient.dtype)]
        levels = tuple(map(Level, state.coefficients, state.ahead, state.penalties, state.steps, gradients))
        for number, level in enumerate(levels):
            if not is_shared(window.shape):
                descend_levels(levels, number, gradient, window.corners, momentum)
                return
            share_rows(descend, window.shape, level, gradient, window.corners, momentum)
            gradient, window = level.reduced, window.on_level(1)

    def restart(self) -> None:
        """Drop the momentum."""
        for values, ahead in zip(self._state.coefficients, self._state.ahead, strict=True):
            ahead[...] = values


def optimality(objective: Objective, state: State) -> tuple[float, int]:
    """Return the squared norm of the gradient mapping, and the number of components above zero.

    The mapping is the move of a plain step over √τ. It vanishes at the minimum alone, and its square is at
    most 2 / (2 − `_OVERSHOOT`) times the fall in the objective that the step brings. A component's share of
    it is about its distance from its own optimum in standard deviations. The objective must have been moved
    to the state's coefficients.
    """
    gradients = analyse(objective.gradient(), LEVELS)
    windows = (objective.core.on_level(level).corners for level in range(LEVELS))
    squares, active = zip(
        *map(squared_moves, state.coefficients, gradients, state.penalties, state.steps, windows), strict=True
    )
    return sum(squares), sum(active)
