"""The fit on one tile, with the points at which it needs its neighbours' values.

A step exchanges twice: the extrapolated point before the residuals are taken, and those before the gradient
is. So the fine pixels' halo is about one throw, and only the coarse levels look farther.
"""

from __future__ import annotations

import numpy as np

from ...core.box import Box, Shape
from ...core.frame import Array
from ...measure.scales import CELL
from ..resident import Halo, Program
from .continuation import Fit, Schedule
from .fista import optimality

WEIGHTS_REACH = 6 * CELL
"""How far the pyramids look, beside the beams, in estimating the weights."""
NOISE_REACH = 4 * CELL
"""Of the noise's inverse covariance: two cells for each whitening."""


class JointTile:
    def __init__(self, fit: Fit, box: Box, schedule: Schedule, margin: Shape, unit: float) -> None:
        """The fit's block lies at `box` on the grid, and its beams look as far as `margin`."""
        self.fit, self._schedule, self._unit, state = fit, schedule, unit, fit.state

        def beyond_beams(pixels: int) -> Shape:
            return margin[0] + pixels, margin[1] + pixels

        to_weights, to_noise = beyond_beams(WEIGHTS_REACH), beyond_beams(CELL + NOISE_REACH + CELL)
        # A component reaches its own width past its cell, and a reduced residual one pixel.
        self._ahead = tuple(Halo(each, box, j, beyond_beams(2**j + 1)) for j, each in enumerate(state.ahead))
        self._coefficients = tuple(
            Halo(each, box, j, to_weights) for j, each in enumerate(state.coefficients)
        )
        self._weights = tuple(Halo(each, box, 0, to_noise) for each in state.weights)
        self._residuals = tuple(
            Halo(image, patch.box.placed_in(box), level, width)
            for patch, room in zip(fit.patches, fit.rooms, strict=True)
            for level, (image, width) in enumerate(
                zip(room.residuals, (beyond_beams(CELL), to_noise), strict=True)
            )
        )
        self._residuals += tuple(term.halo(box, beyond_beams(CELL)) for term in fit.maps)

    def advance(self, iterations: range) -> Program[list[float]]:
        fit, misfits = self.fit, []
        for iteration in iterations:
            if self._schedule.reweights(iteration):
                error = self._schedule.error(iteration)
                yield self._coefficients
                fit.reweigh_frames(error, first=not iteration)
                yield self._weights
                fit.reweigh_sky(error)
                misfits.append(fit.objective.move_to(fit.state.coefficients))
            else:
                yield self._ahead
                misfits.append(fit.objective.move_to(fit.state.ahead))
                yield self._residuals
                fit.descend(iteration)
        return [misfit * self._unit**2 for misfit in misfits]

    def assess(self) -> Program[Array]:
        objective, state = self.fit.objective, self.fit.state
        yield self._coefficients
        objective.move_to(state.coefficients)
        yield self._residuals
        return np.array([objective.value(), *optimality(objective, state)])

    def state(self) -> Array:
        return self.fit.state.packed(self.fit.core)
