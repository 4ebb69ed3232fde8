"""The iterations of the fit on one block, in memory."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ...core.frame import Array
from ...kernels.descent import descend
from ...kernels.pyramid import analyse, resample, synthesise
from ...kernels.smooth import blur, dilate
from ...kernels.team import assign, pixelwise, share_rows
from ...measure.constants import CONSTANTS
from ...measure.robust import median, std_about_zero
from .likelihood import Likelihood
from .prior import Prior, contrast, unevenness
from .state import LEVELS, MAP_LEVELS, State, split_sky, zeros

SUM_LEVELS = (*MAP_LEVELS, *MAP_LEVELS, 1, 1)
"""Of the maps that are summed over the frames: each level's curvature, each level's information, and the
weighted brightness of the displaced beams with its weight."""
_STRETCH = 1.1
"""Of the steps over the inverse of the curvature's bound. FISTA diverges from 4/3 on."""
_FILLED = 4.0
"""Twice the displaced beams of an even sky. Only what is brighter can leave a ghost."""
_DECAY = 0.6
"""Of the least beam error in each round. By the final rounds it is negligible."""
FINAL_ROUNDS = 3
"""Of all rounds, those that a pilot fit leaves to the final one."""
_TINY = 1e-20
_MOST_MOMENTUM = 0.99
"""The objective changes with each reweighting, so the past must fade."""


class Fit:
    def __init__(self, terms: Sequence[Likelihood], state: State) -> None:
        """`state` is changed in place."""
        self.terms, self.state = terms, state
        self._gradients = zeros(state.ahead[0].shape, range(LEVELS + 1), state.ahead[0].dtype.name)
        self._steps: list[Array] = []
        for term in terms:
            term.use([np.ascontiguousarray(w) for w in state.weights_of(term.model.slot, term.box)])

    def sky(self) -> Array:
        return synthesise(self.state.coefficients)

    def gradient(self) -> tuple[Array, float]:
        """By the sky's pixels at the extrapolated point, and the misfit there."""
        sky, total, alone = split_sky(self.state.ahead), self._gradients[0], len(self.terms) == 1
        if not alone:
            total.fill(0)
        return total, sum(term.add_gradient(sky, total, replace=alone) for term in self.terms)

    def descend(self, gradient: Array, iteration: int) -> None:
        state, momentum = self.state, min(iteration / (iteration + 3), _MOST_MOMENTUM)
        self._steps = self._steps or [resample(state.steps[j], on, j) for j, on in enumerate(MAP_LEVELS)]
        for level, reduced in enumerate(self._gradients[1:]):
            unknowns = state.coefficients[level], state.ahead[level]
            forces = gradient, state.penalties[level], self._steps[level]
            share_rows(descend, gradient.shape, *unknowns, *forces, momentum, reduced)
            gradient = reduced

    def reweigh_data(self, residuals: Iterable[tuple[Array, Array]], iteration: int) -> list[Array]:
        """Set each frame's weights, and return the maps that `SUM_LEVELS` lists."""
        bounds = zeros(self._gradients[0].shape, SUM_LEVELS, self._gradients[0].dtype.name)
        settled = 2 * iteration > CONSTANTS.rounds * CONSTANTS.period
        for term, (residual, displaced) in zip(self.terms, residuals, strict=True):
            if not iteration:
                # With no sky yet, the negative data stand in for the displaced beams.
                displaced = displaced + np.minimum(residual, 0)
            beam_error = max(term.model.beam_error, _early_error(iteration))
            term.use(term.reweighted(residual, displaced, beam_error, settled))
            self.state.keep_weights(term.model.slot, term.box, term.weights)
            term.add_bounds(bounds[:LEVELS], bounds[LEVELS:-2])
            part = term.box.on_level(1).slices
            bounds[-2][part] += resample(pixelwise(_weighted_size, displaced, term.planes[1]), 0, 1)
            bounds[-1][part] += term.bands.coverage(0)
        return bounds

    def measured(self, prior: Prior, bounds: Sequence[Array], typical: Sequence[float]) -> Prior:
        """The prior with what it takes from the whole block, which only a pilot fit may do.

        A null width is the robust scatter of a level's gradient, over the noise that C predicts for it.
        C treats each band as white, while a real background is coherent over many cells, so a wide
        component's gradient scatters several times as much. This is an empirical null distribution.
        Sky that is yet to be fitted widens it too, so no more is believed than the background can explain.
        """
        gradients, widths, covers = analyse(self.gradient()[0], LEVELS), [], []
        for level, (usual, uneven) in enumerate(zip(typical, unevenness(typical), strict=True)):
            local = resample(bounds[LEVELS + level], MAP_LEVELS[level], level)
            covered = local > min(usual, local.max()) / 2
            covers.append(covered)
            scores = gradients[level][covered] / np.sqrt(local[covered])
            widths.append(float(np.clip(std_about_zero(scores), 1, uneven)))
        usual_contrast = median(contrast(resample(self.sky(), 0, 1), typical)[covers[-1]])
        return prior._replace(null_widths=tuple(widths), usual_contrast=usual_contrast)

    def reweigh_sky(
        self, bounds: Sequence[Array], prior: Prior, typical: Sequence[float], iteration: int
    ) -> None:
        """Set the penalties and the step lengths. `typical` is each level's usual information."""
        # A lower penalty where the data say less, as in the margin, would drive ghosts there.
        informations = [
            np.maximum(local, usual) for local, usual in zip(bounds[LEVELS:-2], typical, strict=True)
        ]
        final = iteration >= (CONSTANTS.rounds - FINAL_ROUNDS) * CONSTANTS.period
        sky, uneven = resample(self.sky(), 0, 1), unevenness(typical)
        penalties = prior.penalties(self.state.coefficients, informations, uneven, final=final)
        floors = prior.floors(sky, typical)
        # A bright source's first, rough shape could be trimmed by the negative beams of ghosts, which would
        # then stay. So the penalty under displaced beams starts high and falls (a continuation method).
        beams = blur(pixelwise(_ratio, *bounds[-2:]), 1)
        strength = CONSTANTS.ghost_penalty * _early_error(iteration) ** 2
        beams = pixelwise(lambda b, s: strength * np.maximum(b - _FILLED * s, 0), beams, blur(sky, 1))
        for level, (step, curvature) in enumerate(zip(self.state.steps, bounds, strict=False)):
            on = MAP_LEVELS[level]
            ghosts, floor = resample(beams, 1, on), resample(floors[level], LEVELS - 1, on)
            added = pixelwise(_added_penalty, curvature, ghosts, informations[level], floor)
            assign(self.state.penalties[level], np.add, penalties[level], resample(added, on, level))
            # What no beam sees stays as it is. Dilating covers the tails of what they do see.
            assign(step, lambda own, near: (own > 0) * _ratio(_STRETCH, near), curvature, dilate(curvature))
        self._steps = []


def _ratio(top: Array | float, bottom: Array) -> Array:
    return top / np.maximum(bottom, _TINY)


def _added_penalty(curvature: Array, ghosts: Array, information: Array, floor: Array) -> Array:
    return curvature * ghosts + np.sqrt(information) * floor


def _weighted_size(image: Array, weights: Array) -> Array:
    return np.abs(image) * weights


def _early_error(iteration: int) -> float:
    """The least beam error. The fit is not convex, and trusting the beams at once would leave ghosts."""
    return float(CONSTANTS.first_beam_error * _DECAY ** (iteration // CONSTANTS.period))
