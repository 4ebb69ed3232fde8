"""Estimating the objective's weights and penalties, which depend on the sky, by continuation.

Under its true weights a bright source pins its beams so hard that what the throw cannot see would take tens
of thousands of iterations to settle. So at first every pixel also has an error of a share of its own value.
Then the steps scale with the source, and bright and faint ones settle alike. That share falls from round to
round, and each round takes the weights and penalties from the last one's sky. After the last they are fixed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from ...core.box import Box
from ...core.frame import Array
from ...core.signals import raise_if_signalled
from ...kernels.pyramid import synthesise
from ...kernels.team import copy
from ...measure.scales import LEVELS, Noise
from ...measure.tuning import Tuning
from ..base import Patch
from ..resident import Memory
from .fista import Fista, set_steps
from .frames import FrameModel
from .objective import Objective
from .optics import operator
from .prior import Prior
from .state import State
from .terms import Bounds, FrameTerm, Residuals
from .weights import estimate_weights, negative_parts

if TYPE_CHECKING:
    from .unchopped.term import MapTerm


class Schedule(NamedTuple):
    """A round is an iteration that reweights, and `period` − 1 steps. The last reweighting ends them."""

    rounds: int
    period: int
    first_error: float
    last_error: float

    @classmethod
    def within(cls, iterations: int, rounds: int, tuning: Tuning) -> Schedule:
        """One of these rounds, shortened if need be so that it ends with a round to spare."""
        period = max(min(tuning.period, iterations // (tuning.rounds + 1)), 2)
        rounds = max(min(rounds, iterations // period - 1), 0)
        return cls(rounds, period, tuning.first_error, tuning.last_error)

    @property
    def end(self) -> int:
        """The iteration that fixes the objective."""
        return self.rounds * self.period

    def reweights(self, iteration: int) -> bool:
        """Reweighting takes an iteration of its own, so that its reach does not add to that of a step."""
        return iteration <= self.end and iteration % self.period == 0

    def error(self, iteration: int) -> float:
        """It falls by the same factor in each round."""
        done = min(iteration / self.end, 1) if self.end else 1
        return float(self.first_error ** (1 - done) * self.last_error**done)


def rounds_for(height: float, tuning: Tuning) -> int:
    """For a sky whose wide emission is this high, in a pixel's noise.

    While such emission is built up, the fit overshoots into what the throws cannot see. Only the early
    rounds' penalty pushes that back, and under momentum the time for a distance goes as its square root.
    """
    height = min(max(height, tuning.bright), 1 / tuning.last_error)
    return round(tuning.rounds * math.sqrt(height / tuning.bright))


class Room(NamedTuple):
    """The arrays of a frame's term, which outlast the rounds."""

    residuals: Residuals
    weights: Array
    noise: list[Array]

    @classmethod
    def of(cls, patch: Patch, memory: Memory) -> Room:
        def on(level: int, *, changing: bool = False) -> Array:
            return memory.zeros(patch.box.on_level(level).shape, patch.planes.dtype.name, changing=changing)

        residuals = Residuals(on(0, changing=True), on(1, changing=True))
        return cls(residuals, on(0), list(map(on, range(1, LEVELS))))


class Fit:
    """The frames of one block and its state, which is changed in place."""

    def __init__(
        self,
        patches: Sequence[Patch],
        models: Sequence[FrameModel],
        state: State,
        core: Box,
        prior: Prior,
        memory: Memory | None = None,
        maps: Sequence[MapTerm] = (),
    ) -> None:
        """`maps` are the terms of an unchopped map's pieces."""
        self.patches, self.models, self.state, self.prior = patches, list(models), state, prior
        self.fista, self.core, self.maps = Fista(state, prior.tuning.momentum), core, maps
        self.rooms = [Room.of(patch, memory or Memory()) for patch in patches]

    @cached_property
    def objective(self) -> Objective:
        """Under the state's weights and penalties."""
        return Objective([*self.terms, *self.maps], self.state.penalties, self.core)

    @cached_property
    def terms(self) -> list[FrameTerm]:
        return list(map(self._term, self.patches, self.models, self.rooms))

    def sky(self) -> Array:
        return synthesise(self.state.coefficients)

    def step(self, iteration: int) -> None:
        self.objective.move_to(self.state.ahead)
        self.descend(iteration)

    def descend(self, iteration: int) -> None:
        """The objective must be at the extrapolated point."""
        self.fista.step(self.objective.gradient(), self.objective.window, iteration)

    def run_round(self, number: int, error: float, *, first: bool = False) -> None:
        """A round of a pilot fit, where the block holds all the data."""
        raise_if_signalled()
        self.reweigh_frames(error, first=first)
        self.reweigh_sky(error)
        period = self.prior.tuning.period
        for iteration in range(number * period + 1, (number + 1) * period):
            self.step(iteration)

    def reweigh_frames(self, error: float, *, first: bool) -> None:
        """Set each frame's weights."""
        sky = self.sky()
        for patch, model in zip(self.patches, self.models, strict=True):
            beams, tuning = operator(model.optics, sky.dtype.name), self.prior.tuning
            predicted = None if first else beams.apply(sky, patch.box)
            displaced = negative_parts(beams, sky, patch) if model.distorted and not first else None
            weights = estimate_weights(model, patch.planes, predicted, displaced, error, tuning)
            copy(weights, self.state.weights[model.slot][patch.box.slices])
        for piece in self.maps:
            piece.reweigh(error)
        for outdated in "terms", "objective":
            vars(self).pop(outdated, None)

    def reweigh_sky(self, error: float) -> None:
        """Set the penalties and the step lengths, under the frames' weights."""
        state, tuning = self.state, self.prior.tuning
        bounds = Bounds.blank(state.ahead[0], (tuning.last_error / error) ** tuning.fine_first)
        for term in self.objective.terms:
            term.add_bounds(bounds)
        self.prior.set_penalties(state, bounds.informations, error)
        set_steps(state, bounds.curvatures)

    def _term(self, patch: Patch, model: FrameModel, room: Room) -> FrameTerm:
        data, weights = patch.planes[0], copy(self.state.weights[model.slot][patch.box.slices], room.weights)
        beams, noise = operator(model.optics, data.dtype.name), Noise(weights, model.variances, room.noise)
        return FrameTerm(data, patch.box, beams, noise, self.core, room.residuals)
