"""This module runs the fit, and estimates its weights and penalties by continuation.

Both depend on the sky that is being fitted. Continuation solves a series of easier problems that ends in the
real one, each from the solution of the last. `Fit.iterate` is the loop, and `JointTile` runs it on one tile.

Under the final weights a bright source pins its beams so hard that what the throw cannot see would take tens
of thousands of iterations to settle. So at first every pixel also has an error of a share of its own value.
Then the steps scale with the source, and bright and faint ones settle alike. That share falls from round to
round, and each round takes the weights and penalties from the last one's sky. After the last they are fixed.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from enum import Enum, auto
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ....core.box import Box, Shape
from ....core.frame import Array
from ....core.signals import raise_if_signalled
from ....kernels.pyramid import synthesise
from ....kernels.team import copy
from ....model.frame_model import FrameModel
from ....model.optics import operator_for
from ....model.scales import CELL, LEVELS, Noise
from ....model.tuning import TUNING
from ....model.weights import estimate_weights, negative_parts
from ...base import Patch
from ...resident import Halo, Memory, Program
from .adaptation import UNADAPTED, Adaptation
from .minimiser import optimality, set_steps, take_step
from .objective import Bounds, FrameTerm, Objective, Residuals
from .prior import LassoPrior
from .state import State

if TYPE_CHECKING:
    from ..unchopped.term import MapTerm


class Schedule(NamedTuple):
    """The schedule says at which iterations the weights and penalties are estimated anew.

    A round is one iteration that reweights, followed by `period` − 1 steps. One more reweighting follows the
    last round. Reweighting takes an iteration of its own, so that its reach does not add to that of a step.
    """

    rounds: int
    period: int
    """A round takes this many iterations."""

    @classmethod
    def within(cls, iterations: int, rounds: int) -> Schedule:
        """Return a schedule of these rounds, shortened if need be to leave one round's iterations over."""
        period = max(min(TUNING.period, iterations // (TUNING.rounds + 1)), 2)
        rounds = max(min(rounds, iterations // period - 1), 0)
        return cls(rounds, period)

    @property
    def end(self) -> int:
        """Return the iteration that fixes the objective."""
        return self.rounds * self.period

    def reweights(self, iteration: int) -> bool:
        """Return whether this iteration estimates the weights and penalties."""
        return iteration <= self.end and iteration % self.period == 0

    def error(self, iteration: int) -> float:
        """Return each pixel's relative error at an iteration. It falls by the same factor in each round."""
        done = min(iteration / self.end, 1) if self.end else 1
        return float(TUNING.first_error ** (1 - done) * TUNING.last_error**done)

    def errors(self) -> dict[int, float]:
        """Return the relative error for each iteration that reweights, as `Fit.iterate` takes it."""
        return {each: self.error(each) for each in range(self.end + 1) if self.reweights(each)}


class TermBuffers(NamedTuple):
    """These are the arrays of a frame's term, which are allocated once and serve every round."""

    residuals: Residuals
    weights: Array
    noise: list[Array]

    @classmethod
    def of(cls, patch: Patch, memory: Memory) -> TermBuffers:
        def on(level: int, *, changing: bool = False) -> Array:
            return memory.zeros(patch.box.on_level(level).shape, patch.planes.dtype.name, changing=changing)

        residuals = Residuals(on(0, changing=True), on(1, changing=True))
        return cls(residuals, on(0), list(map(on, range(1, LEVELS))))


class Stage(Enum):
    """`Fit.iterate` pauses at these points.

    At each but REWEIGHTED, a tile must fetch the halos of the named maps from its neighbours.
    """

    NEEDS_COEFFICIENTS = auto()
    NEEDS_WEIGHTS = auto()
    REWEIGHTED = auto()
    NEEDS_AHEAD = auto()
    NEEDS_RESIDUALS = auto()


class Fit:
    """A fit holds the frames of one block and its state, which it changes in place."""

    def __init__(
        self,
        patches: Sequence[Patch],
        models: Sequence[FrameModel],
        state: State,
        core: Box,
        prior: LassoPrior,
        memory: Memory | None = None,
        maps: Sequence[MapTerm] = (),
        adaptation: Adaptation = UNADAPTED,
    ) -> None:
        """Set up the fit of these frames' patches. `maps` are the terms of any unchopped map's pieces."""
        self.patches = patches
        self.models = list(models)
        self.state = state
        self.core = core
        self.prior = prior
        self.maps = maps
        self._adaptation = adaptation
        self.buffers = [TermBuffers.of(patch, memory or Memory()) for patch in patches]
        self.misfit = 0.0
        """This is Σ (f − Au)² over the core, at the point from which the latest step started."""
        self._early = False
        """This says whether the pixels' error is still too large for a background beside a large object."""

    @cached_property
    def objective(self) -> Objective:
        """Return the objective under the state's present weights and penalties."""
        return Objective([*self.terms, *self.maps], self.state.penalties, self.core)

    @cached_property
    def terms(self) -> list[FrameTerm]:
        """Return each frame's term under the state's present weights."""
        return list(map(self._term, self.patches, self.models, self.buffers))

    def sky(self) -> Array:
        """Return the sky that the coefficients make, in the fit's unit."""
        return synthesise(self.state.coefficients)

    def iterate(
        self, iterations: range, errors: Mapping[int, float], *, from_empty_sky: bool = True
    ) -> Iterator[Stage]:
        """Run the iterations, and pause at each stage so that the caller can act there.

        An iteration that is a key of `errors` reweights, giving each pixel that relative error. Any other
        takes a step of the minimiser. `from_empty_sky` says that no sky has been fitted before iteration 0.
        """
        for iteration in iterations:
            # A tile may be rebuilt in the middle of a round, and must then take up that round's spectrum.
            self._enter_round(errors[max(start for start in errors if start <= iteration)])
            if iteration in errors:
                yield Stage.NEEDS_COEFFICIENTS
                self._set_weights(errors[iteration], first=from_empty_sky and iteration == 0)
                yield Stage.NEEDS_WEIGHTS
                self._set_penalties_and_steps(errors[iteration])
                yield Stage.REWEIGHTED
            else:
                yield Stage.NEEDS_AHEAD
                self.misfit = self.objective.move_to(self.state.ahead)
                yield Stage.NEEDS_RESIDUALS
                take_step(self.objective, self.state, iteration)

    def run_round(self, number: int, error: float, *, first: bool = False) -> None:
        """Run one round on a block that holds all the data. `first` says that there is no sky yet."""
        raise_if_signalled()
        period = TUNING.period
        start = number * period
        for _ in self.iterate(range(start, start + period), {start: error}, from_empty_sky=first):
            pass

    def _enter_round(self, error: float) -> None:
        """Fit a large, bright object without a smooth background for as long as the pixels' error is large.

        A pixel's weight applies to all octaves alike. While each pixel has an error of a share of its value,
        an uneven background would therefore seem as many times stronger as the object is bright. It would
        take the object's wide scales, and the later rounds are too stiff to give them back.
        """
        early = error > TUNING.flat_start_error and any(each.large_object for each in self.models)
        if early != self._early:
            self._early = early
            self._forget_terms()

    def _forget_terms(self) -> None:
        """Drop the cached properties, which hold the weights and the spectra."""
        for outdated in "terms", "objective":
            vars(self).pop(outdated, None)

    def _set_weights(self, error: float, *, first: bool) -> None:
        """Set each frame's weights from the present sky, or from the data alone if this is the `first`."""
        sky = self.sky()
        for patch, model in zip(self.patches, self.models, strict=True):
            beams = operator_for(model.optics, sky.dtype.name)
            predicted = None if first else beams.apply(sky, patch.box)
            displaced = None
            if model.distorted and not first:
                displaced = negative_parts(beams, sky, patch.planes[0], patch.box)
            weights = estimate_weights(model, patch.planes, predicted, displaced, error)
            copy(weights, self.state.weights[model.slot][patch.box.slices])
        for piece in self.maps:
            piece.reweigh(error)
        self._forget_terms()

    def _set_penalties_and_steps(self, error: float) -> None:
        """Set the penalties and the step lengths, under the frames' weights."""
        state = self.state
        bounds = Bounds.blank(state.ahead[0], (TUNING.last_error / error) ** self._adaptation.fine_first)
        for term in self.objective.terms:
            term.add_bounds(bounds)
        self.prior.set_penalties(state, bounds.informations, error, self._adaptation)
        set_steps(state, bounds.curvatures)

    def _term(self, patch: Patch, model: FrameModel, buffers: TermBuffers) -> FrameTerm:
        if self._early and model.large_object:
            model = model.without_background()
        data = patch.planes[0]
        weights = copy(self.state.weights[model.slot][patch.box.slices], buffers.weights)
        beams = operator_for(model.optics, data.dtype.name)
        noise = Noise(weights, model.variances, buffers.noise)
        return FrameTerm(data, patch.box, beams, noise, self.core, buffers.residuals)


WEIGHTS_REACH = 6 * CELL
"""In estimating the weights, the pyramids look this many pixels farther than the beams."""
NOISE_REACH = 4 * CELL
"""The noise's inverse covariance reaches this many pixels, which is two cells for each whitening."""


class JointTile:
    """This class runs the fit on one tile, and yields whenever it needs its neighbours' values.

    A step exchanges twice: the extrapolated point before the residuals are taken, and the residuals before
    the gradient is. So the fine pixels' halo is about one throw, and only the coarse levels look farther.
    """

    def __init__(self, fit: Fit, box: Box, schedule: Schedule, margin: Shape, unit: float) -> None:
        """The fit's block lies at `box` on the grid, and its beams look as far as `margin`."""
        self.fit = fit
        self._errors = schedule.errors()
        self._unit = unit
        self._halos = _halos(fit, box, margin)

    def advance(self, iterations: range) -> Program[list[float]]:
        """Run these iterations, and return Σ (f − Au)² over the core for each, in the data's unit."""
        fit = self.fit
        misfits = []
        for stage in fit.iterate(iterations, self._errors):
            if stage is Stage.REWEIGHTED:
                misfits.append(fit.objective.move_to(fit.state.coefficients))
                continue
            if stage is Stage.NEEDS_RESIDUALS:
                misfits.append(fit.misfit)
            yield self._halos[stage]
        return [misfit * self._unit**2 for misfit in misfits]

    def assess(self) -> Program[Array]:
        """Return the core's share of the objective, and of the two sums of `optimality`."""
        objective, state = self.fit.objective, self.fit.state
        yield self._halos[Stage.NEEDS_COEFFICIENTS]
        objective.move_to(state.coefficients)
        yield self._halos[Stage.NEEDS_RESIDUALS]
        return np.array([objective.value(), *optimality(objective, state)])

    def state(self) -> Array:
        """Return the core's state as the planes that are saved."""
        return self.fit.state.packed(self.fit.core)


def _halos(fit: Fit, box: Box, margin: Shape) -> dict[Stage, tuple[Halo, ...]]:
    """Return the maps that a tile must exchange at each stage, with the widths of their halos."""

    def beyond_beams(pixels: int) -> Shape:
        return margin[0] + pixels, margin[1] + pixels

    state = fit.state
    to_weights = beyond_beams(WEIGHTS_REACH)
    to_noise = beyond_beams(CELL + NOISE_REACH + CELL)
    residuals = []
    for patch, buffers in zip(fit.patches, fit.buffers, strict=True):
        place = patch.box.placed_in(box)
        residuals.append(Halo(buffers.residuals.weighted, place, 0, beyond_beams(CELL)))
        residuals.append(Halo(buffers.residuals.reduced, place, 1, to_noise))
    residuals.extend(term.halo(box, beyond_beams(CELL)) for term in fit.maps)
    coefficients = [Halo(each, box, j, to_weights) for j, each in enumerate(state.coefficients)]
    # A component reaches its own width past its cell, and a reduced residual one pixel.
    ahead = [Halo(each, box, j, beyond_beams(2**j + 1)) for j, each in enumerate(state.ahead)]
    return {
        Stage.NEEDS_COEFFICIENTS: tuple(coefficients),
        Stage.NEEDS_WEIGHTS: tuple(Halo(each, box, 0, to_noise) for each in state.weights),
        Stage.NEEDS_AHEAD: tuple(ahead),
        Stage.NEEDS_RESIDUALS: tuple(residuals),
    }
