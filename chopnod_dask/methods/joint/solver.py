"""The joint fit as a method, once every frame's model is measured."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...core.box import Box, Shape
from ...core.frame import Array, Frame
from ...core.signals import raise_if_signalled
from ...kernels.pyramid import resample, synthesise
from ...kernels.smooth import blur, dilate
from ...measure.constants import CONSTANTS
from ...measure.scales import BAND_LEVELS, CELL
from ..base import Block, Choices, FrameImages, Images, Method
from .fit import SUM_LEVELS, Fit
from .frames import FrameModel, read_planes
from .likelihood import Likelihood
from .optics import operator
from .prior import Prior
from .restoration import Restoration, pixel_weights, smooth_background
from .state import LEVELS, State, pack, plane_count, split_sky, state_levels, unpack

MODEL = 2
"""The version of the state's meaning in a checkpoint. That of the first release had no such mark."""
_PYRAMID_REACH = 6 * CELL
"""How far the pyramids look in a reweighting, beside the beams."""
_SPLINE = 2 ** (LEVELS - 1)
"""How far the sky's widest component reaches past its cell. The coarsest band's kernel reaches CELL."""
_FORGIVEN = 0.2
"""The largest beam error that χ² allows for. More would hide a wrong throw."""


@dataclass
class Joint(Method):
    """Minimise over coefficients aⱼ ≥ 0, on the grid and the margin that the beams see,

        ½ Σₖ (Aₖu − fₖ)ᵀ Cₖ⁻¹ (Aₖu − fₖ)  +  Σⱼ λⱼᵀaⱼ,    u = Σⱼ Sⱼaⱼ.

    Sⱼ expands level j of a pyramid, so the sky is a sum of B-splines of five widths. Aₖ applies frame k's
    beams, and Cₖ is the covariance of its noise, background and beam errors (`likelihood`). λ is a multiple
    of the noise that C puts on each component (`prior`). C and λ are taken from the sky every few iterations,
    and the steps in between are FISTA's, preconditioned by level and place. All of it is local, so tiles need
    no global sums.
    """

    models: Mapping[int, FrameModel]
    unit: float
    """The typical noise. The state is in this unit, so that the result scales with the data."""
    prior: Prior
    information: tuple[float, ...]
    """Of a component of each level, under the usual number of frames."""
    slots: int
    iterations: int
    dtype: str
    margin: Shape
    despike: bool = True
    start: Array | None = field(default=None, repr=False)
    earlier: int = 0
    """The iterations that led to `start`."""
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
        rows, columns = (-(-(2 * side + _PYRAMID_REACH) // CELL) * CELL for side in self.margin)
        self.reach, self.state_planes = (rows, columns), plane_count(state_levels(self.slots))

    def choices(self) -> Choices:
        models = self.models.values()
        return {
            "iterations": self.iterations,
            "smoothing": self.prior.smoothing,
            "sparsity": self.prior.sparsity,
            "beam_error": round(float(np.median([model.beam_error for model in models])), 3),
            "backgrounds": [model.level for model in models],
            "beam_flaws": [[each._asdict() for each in model.optics.aberrations] for model in models],
            "offsets": [list(model.optics.offset) for model in models],
            "gains": [model.optics.gain for model in models],
            "noise_spectra": [np.sqrt(self.noise_spectrum(number)).tolist() for number in self.models],
            "stripes": [model.stripes.rms() if model.stripes else {} for model in models],
        }

    def identity(self) -> Choices:
        # What was measured follows from the inputs, but for a rounding that the pilot fit may amplify.
        return {"model": MODEL, "planes": self.state_planes, "margin": list(self.margin)}

    def for_frames(self, numbers: Iterable[int]) -> Joint:
        return replace(self, models={n: self.models[n] for n in numbers}, start=None, warnings=(), notes=())

    def from_blank(self) -> Joint:
        return replace(self, iterations=self.iterations + self.earlier, start=None, earlier=0)

    def noise_spectrum(self, number: int) -> Array:
        return np.array(self.models[number].variances) * self.unit**2

    def prepare(self, frame: Frame, number: int, box: Box) -> Array:
        with np.errstate(over="ignore"):
            return read_planes(frame, self.models[number], box, self.unit, self.despike).astype(self.dtype)

    def state_for(self, sky: Array) -> Array:
        """For a sky in the fit's unit. From the coarsest down, each level takes all that fits under it."""
        state, rest = State.unpacked(self.blank(sky.shape), self.slots), sky.astype(self.dtype)
        for level in reversed(range(1, LEVELS)):
            side = 2**level
            least = rest.reshape(len(rest) // side, side, -1, side).min(axis=(1, 3))
            state.coefficients[level] = np.maximum(-dilate(-least), 0)
            rest = np.maximum(rest - resample(state.coefficients[level], level, 0), 0)
        state.coefficients[0] = rest
        return state._replace(ahead=state.coefficients).packed()

    def reach_of(self, count: int) -> Shape:
        reweightings = math.ceil(count / CONSTANTS.period)
        plain = np.add(*self._step_reaches)
        rows, columns = (count * plain + reweightings * np.maximum(self.reach - plain, 0)).tolist()
        return rows, columns

    def needed(self, block: Block, iterations: range) -> Block:
        whole = Box.of(block.box.shape)
        if block.core == whole or any(_reweighs(self.earlier + n) for n in iterations):
            return block
        to_data, to_sky = self._step_reaches
        reach = len(iterations) * (to_data + to_sky)
        window, data = (block.core.grown(tuple(each.tolist())) for each in (reach, reach - to_sky))
        return block.cropped(window.overlap(whole), data)

    @cached_property
    def _step_reaches(self) -> tuple[Array, Array]:
        """From the components to the data that a plain step needs, and from these to the sky that they see.

        The data are those under the kernels of the bands' cells that the components' beams touch.
        """
        reaches = (operator(model.optics, self.dtype).reach for model in self.models.values())
        beams = -(-(np.max([(0, 0), *reaches], axis=0) + _SPLINE) // CELL) * CELL
        return beams + 2 * CELL, beams

    def steps(self, block: Block, state: Array, first: int, count: int) -> tuple[Array, list[float]]:
        iterations = range(self.earlier + first, self.earlier + first + count)
        fit, misfits = self._fit(block, state), []
        for iteration in iterations:
            raise_if_signalled()
            if _reweighs(iteration):
                bounds, misfit = _reweigh_data(fit, iteration)
                fit.reweigh_sky(bounds, self.prior, self.information, iteration)
            else:
                gradient, misfit = fit.gradient()
                fit.descend(gradient, iteration)
            misfits.append(misfit * self.unit**2)
        fit.state.repack(state, block.core, reweighted=any(map(_reweighs, iterations)))
        return state, misfits

    def step(self, block: Block, state: Array, sums: Array | None, iteration: int) -> tuple[Array, float]:
        state, (misfit,) = self.steps(block, state, iteration, 1)
        return state, misfit

    def propose(self, block: Block, state: Array, sums: Array | None, iteration: int) -> tuple[Array, float]:
        fit = self._fit(block, state)
        if not _reweighs(self.earlier + iteration):
            gradient, misfit = fit.gradient()
            return gradient[None], misfit * self.unit**2
        bounds, misfit = _reweigh_data(fit, self.earlier + iteration)
        weights = fit.state.weights_of(fit.terms[0].model.slot, Box.of(block.box.shape))
        return pack([*bounds, *weights], block.box.shape), misfit * self.unit**2

    def join(self, block: Block, state: Array, proposals: Sequence[Array], iteration: int) -> Array:
        fit = Fit([], State.unpacked(state.copy(), self.slots))
        if not _reweighs(self.earlier + iteration):
            gradient = sum((proposal[0] for proposal in proposals), np.zeros(block.box.shape, self.dtype))
            fit.descend(gradient, self.earlier + iteration)
            return fit.state.packed()
        bounds = fit.reweigh_data([], 0)
        for (number, box), proposal in zip(block.layout, proposals, strict=True):
            maps = unpack(proposal, SUM_LEVELS + BAND_LEVELS)
            for total, own in zip(bounds, maps, strict=False):
                total += own
            offered = fit.state._replace(weights=maps[len(bounds) :]).weights_of(0, box)
            fit.state.keep_weights(self.models[number].slot, box, offered)
        fit.reweigh_sky(bounds, self.prior, self.information, self.earlier + iteration)
        return fit.state.packed()

    def sky(self, block: Block, state: Array) -> Array:
        return synthesise(State.unpacked(state, self.slots).coefficients) * self.unit

    @np.errstate(over="ignore")
    def images(self, block: Block, state: Array) -> Images:
        fit, frames = self._fit(block, state), {}
        sky = fit.sky()
        restoration = Restoration(sky)
        for term, (number, box) in zip(fit.terms, block.layout, strict=True):
            (residual, displaced), weights, model = term.residual(sky), pixel_weights(term), term.model
            background = smooth_background(term, residual, weights)
            residual -= background
            restoration.add(term, residual, weights)
            holes = np.where(np.isnan(term.planes[0]), np.nan, 0).astype(self.dtype)
            fixed = model.fixed_background(box.placed_in(block.box))
            added = min(model.beam_error, _FORGIVEN) ** 2 * blur(displaced**2, 1, 2) * term.planes[1]
            variance = ((model.noise / self.unit) ** 2 + added).astype(float)
            frames[number] = FrameImages(
                residual=residual * self.unit + holes,
                misfit=(residual + background) * self.unit + holes,
                weights=term.planes[1] / variance / self.unit**2,
                background=(background * self.unit + fixed + holes).astype(self.dtype),
            )
        restored, noise = restoration.images()
        return Images(sky * self.unit, frames, restored * self.unit, noise * self.unit)

    def _fit(self, block: Block, state: Array) -> Fit:
        terms = [Likelihood(self.models[patch.number], patch, block) for patch in block.patches]
        return Fit(terms, State.unpacked(state, self.slots))


def _reweighs(iteration: int) -> bool:
    """Reweighting takes an iteration of its own, so that its reach does not add to that of a step."""
    return iteration % CONSTANTS.period == 0


def _reweigh_data(fit: Fit, iteration: int) -> tuple[list[Array], float]:
    split = split_sky(fit.state.coefficients)
    sky = synthesise(split)
    bounds = fit.reweigh_data((term.residual(sky) for term in fit.terms), iteration)
    return bounds, sum(term.misfit(split) for term in fit.terms)
