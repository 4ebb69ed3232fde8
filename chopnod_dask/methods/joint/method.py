"""The joint fit as a method, once every frame's model is measured."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.box import Box, Shape
from ...core.frame import Array, Frame
from ...core.signals import raise_if_signalled
from ...kernels.pyramid import synthesise
from ...measure.scales import CELL, LEVELS, level_amplitudes
from ..base import Block, Choices, Convergence, FrameImages, Images, Method
from .continuation import Fit, Schedule
from .fista import optimality
from .frames import FrameModel, read_planes
from .goodness import goodness
from .legacy import decomposed, stored_sky
from .optics import operator
from .prior import Prior
from .restoration import Restoration, background_beside
from .state import State, pack, plane_count, split_sky, state_levels, unpack
from .terms import Bounds
from .weights import noise_variances

MODEL = 3
"""The version of the state's meaning in a checkpoint."""
_PYRAMID_REACH = 6 * CELL
"""How far the pyramids look in an iteration, beside the beams."""


@dataclass
class Joint(Method):
    """Minimises `objective.Objective` over the grid and the margin that the beams see.

    The first iterations also estimate its weights and penalties (`continuation`). The rest are steps of
    `fista` on the fixed objective, until the optimality residual is under the tolerance.
    """

    models: Mapping[int, FrameModel]
    unit: float
    """The typical noise. The state is in this unit, so that the result scales with the data."""
    prior: Prior
    slots: int
    iterations: int
    dtype: str
    margin: Shape
    despike: bool = True
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    cell = CELL
    patch_planes = 2
    work_planes = 11
    frame_planes = 6
    in_place = shares_rows = True
    cost = 8.0
    setup_cost = 7.0
    remedy = "check the throw and the residual; if wide emission went into BACKGROUND, try --background 0"
    measured = ("beam_error",)

    def __post_init__(self) -> None:
        self.schedule = Schedule.within(self.iterations, self.prior.tuning)
        rows, columns = (2 * -(-side // CELL) * CELL + _PYRAMID_REACH for side in self.margin)
        self.reach, self.state_planes = (rows, columns), plane_count(state_levels(self.slots))

    def choices(self) -> Choices:
        models = self.models.values()
        return {
            "iterations": self.iterations,
            "smoothing": self.prior.smoothing,
            "sparsity": self.prior.sparsity,
            "beam_error": round(float(np.median([model.beam_error for model in models])), 3),
            "beam_errors": [model.beam_error for model in models],
            "backgrounds": [model.level for model in models],
            "beam_flaws": [[each._asdict() for each in model.optics.aberrations] for model in models],
            "offsets": [list(model.optics.offset) for model in models],
            "gains": [model.optics.gain for model in models],
            "noise_spectra": [(np.sqrt(model.variances) * self.unit).tolist() for model in models],
            "edge_noise": [model.edge_noise for model in models],
            "stripes": [model.stripes.rms() if model.stripes else {} for model in models],
        }

    def identity(self) -> Choices:
        # What was measured follows from the inputs, but for a rounding that the pilot fit may amplify.
        return {"model": MODEL, "planes": self.state_planes, "margin": list(self.margin)}

    def for_frames(self, numbers: Iterable[int]) -> Joint:
        return replace(self, models={n: self.models[n] for n in numbers}, warnings=(), notes=())

    def noise_amplitudes(self, number: int) -> tuple[float, ...]:
        return tuple(self.unit * each for each in level_amplitudes(self.models[number].variances))

    def frame_model(self, number: int) -> Choices:
        model = self.models[number]
        pairs = zip(model.optics.pattern.beams, model.optics.beams, strict=True)
        return {
            "beams": [[ideal.dx, ideal.dy, real.weight] for ideal, real in pairs],
            "shifts": [0.0, *(math.hypot(each.dx, each.dy) for each in model.optics.aberrations)],
            "gain_error": model.gain_error,
            "offset": list(model.optics.offset),
            "spectrum": [variance / model.variances[0] for variance in model.full_variances(self.unit)],
            "level": model.level,
        }

    def prepare(self, frame: Frame, number: int, box: Box) -> Array:
        model, tuning = self.models[number], self.prior.tuning
        with np.errstate(over="ignore"):
            return read_planes(frame, model, box, self.unit, self.despike, tuning).astype(self.dtype)

    def migrated(
        self, read: Callable[[Box], Array], stored: Shape, choices: Choices, shape: Shape, box: Box
    ) -> Array:
        levels = decomposed(stored_sky(read, stored, choices, shape, self.slots, box).astype(self.dtype))
        blank = State.blank(box.shape, self.slots, self.dtype)
        return blank._replace(coefficients=levels, ahead=levels).packed()

    def next_test(self, done: int) -> int:
        period = self.prior.tuning.period
        return min(max(done // period + 1, self.schedule.end // period + 1) * period, self.iterations)

    def assess(self, block: Block, state: Array) -> Array:
        fit = self._fit(block, state)
        return np.array([fit.objective.value(fit.state.coefficients), *optimality(fit.objective, fit.state)])

    def convergence(self, sums: Array) -> Convergence:
        """The residual is the gradient mapping's root mean square over the active components."""
        objective, squares, active = sums.tolist()
        return Convergence(objective, math.sqrt(squares / max(active, 1)), self.prior.tuning.tolerance)

    def needed(self, block: Block, iterations: range) -> Block:
        whole = Box.of(block.box.shape)
        if block.core == whole or any(map(self.schedule.reweights, iterations)):
            return block
        to_data, to_sky = self._step_reaches
        reach = len(iterations) * (to_data + to_sky)
        window, data = (block.core.grown(tuple(each.tolist())) for each in (reach, reach - to_sky))
        return block.cropped(window.overlap(whole), data)

    @cached_property
    def _step_reaches(self) -> tuple[Array, Array]:
        """From the components to the data that a plain step needs, and from these to the sky that they see.

        The widest component reaches a cell past its own, and each of the two whitenings two cells.
        """
        reaches = (operator(model.optics, self.dtype).reach for model in self.models.values())
        beams = -(-np.max([(0, 0), *reaches], axis=0) // CELL) * CELL + CELL
        return beams + 4 * CELL, beams

    def steps(self, block: Block, state: Array, first: int, count: int) -> tuple[Array, list[float]]:
        fit, misfits, iterations = self._fit(block, state), [], range(first, first + count)
        for iteration in iterations:
            raise_if_signalled()
            if self.schedule.reweights(iteration):
                bounds, misfit = self._reweigh_frames(fit, iteration)
                fit.reweigh_sky(bounds, self.schedule.error(iteration))
            else:
                misfit = fit.step(iteration)
            misfits.append(misfit * self.unit**2)
        fit.state.repack(state, block.core, reweighted=any(map(self.schedule.reweights, iterations)))
        return state, misfits

    def step(self, block: Block, state: Array, sums: Array | None, iteration: int) -> tuple[Array, float]:
        state, (misfit,) = self.steps(block, state, iteration, 1)
        return state, misfit

    def propose(self, block: Block, state: Array, sums: Array | None, iteration: int) -> tuple[Array, float]:
        if not self.schedule.reweights(iteration):
            fit = self._fit(block, state)
            gradient, misfit = fit.objective.gradient(fit.state.ahead)
            return gradient[None], misfit * self.unit**2
        fit = self._fit(block, state.copy())
        (curvatures, informations), misfit = self._reweigh_frames(fit, iteration)
        weights = fit.state.weights[fit.models[0].slot]
        return pack([*curvatures, *informations, weights], block.box.shape), misfit * self.unit**2

    def join(self, block: Block, state: Array, proposals: Sequence[Array], iteration: int) -> Array:
        fit = Fit([], [], State.unpacked(state.copy(), self.slots), block.core, self.prior)
        if not self.schedule.reweights(iteration):
            gradient = sum((proposal[0] for proposal in proposals), np.zeros(block.box.shape, self.dtype))
            fit.fista.step(gradient, iteration)
            return fit.state.packed()
        bounds = Bounds.blank(state[0])
        for (number, box), proposal in zip(block.layout, proposals, strict=True):
            *maps, weights = unpack(proposal, (*range(LEVELS), *range(LEVELS), 0))
            for total, own in zip(bounds.curvatures + bounds.informations, maps, strict=True):
                total += own
            fit.state.weights[self.models[number].slot][box.slices] = weights[box.slices]
        fit.reweigh_sky(bounds, self.schedule.error(iteration))
        return fit.state.packed()

    def sky(self, block: Block, state: Array) -> Array:
        return synthesise(unpack(state, state_levels(self.slots))[:LEVELS]) * self.unit

    @np.errstate(over="ignore")
    def images(self, block: Block, state: Array) -> Images:
        fit, frames = self._fit(block, state), {}
        sky = fit.sky()
        restoration = Restoration(sky)
        for term, patch, model, shares in zip(
            fit.terms, fit.patches, fit.models, goodness(fit, sky), strict=True
        ):
            misfit = term.residual(sky)
            background = background_beside(term, sky, misfit)
            restoration.add(term, misfit - background)
            holes = np.where(np.isnan(term.data), np.nan, 0).astype(self.dtype)
            fixed = model.fixed_background(patch.box.placed_in(block.box))
            variances = noise_variances(model, patch.planes, term.noise.weights, self.prior.tuning)
            layers = {
                "BACKGROUND": background * self.unit + fixed,
                "RESNOISE": np.sqrt(variances) * self.unit,
            }
            if model.stripes:
                layers["STRIPES"] = model.stripes.over(patch.box.placed_in(block.box))
            frames[patch.number] = FrameImages(
                residual=(misfit - background) * self.unit + holes,
                misfit=misfit * self.unit + holes,
                layers={name: (image + holes).astype(self.dtype) for name, image in layers.items()},
                goodness=shares,
            )
        restored, noise = restoration.images()
        return Images(sky * self.unit, frames, restored * self.unit, noise * self.unit)

    def _fit(self, block: Block, state: Array) -> Fit:
        models = [self.models[number] for number, _ in block.layout]
        return Fit(block.patches, models, State.unpacked(state, self.slots), block.core, self.prior)

    def _reweigh_frames(self, fit: Fit, iteration: int) -> tuple[Bounds, float]:
        bounds = fit.reweigh_frames(self.schedule.error(iteration), first=not iteration)
        sky = split_sky(fit.state.coefficients)
        return bounds, sum(term.misfit(sky) for term in fit.terms)
