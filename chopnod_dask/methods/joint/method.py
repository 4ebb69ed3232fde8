"""This module presents the joint fit as a method that the task graphs can run, tile by tile."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.box import Box, Shape
from ...core.frame import Array, Frame
from ...core.problems import Problem
from ...kernels.pyramid import resample, synthesise
from ...kernels.smooth import dilate
from ...kernels.team import assign, pixelwise
from ...model.frame_model import FrameModel, read_planes
from ...model.scales import CELL, LEVELS, level_amplitudes
from ...model.tuning import TUNING
from ...model.weights import noise_variances
from ..base import Block, BlockImages, Chi2Sums, Choices, FrameImages, Patch
from ..resident import Convergence, Memory, ResidentMethod
from .fit.adaptation import UNADAPTED, Adaptation
from .fit.continuation import WEIGHTS_REACH, Fit, JointTile, Schedule
from .fit.objective import Term
from .fit.prior import LassoPrior
from .fit.state import State, plane_count, state_levels, unpack
from .results import Restoration, chi2_shares

if TYPE_CHECKING:
    from .unchopped.term import MapFit

STATE_VERSION = 7
"""This number versions the meaning of a checkpoint's state, which includes the schedule of the rounds."""


@dataclass
class Joint(ResidentMethod):
    """The joint method minimises `fit.objective.Objective` over the grid and the margin that the beams see.

    The first iterations also estimate its weights and penalties (`continuation`). The rest are steps of
    `minimiser` on the fixed objective, until the optimality residual is under the tolerance.
    """

    models: Mapping[int, FrameModel]
    """These are the beams, background and noise that the pilot fits measured, by each frame's number."""
    unit: float
    """The state is in this unit, the typical noise, so that the result scales with the data."""
    prior: LassoPrior
    slots: int
    """The state has this many planes for the frames' weights."""
    iterations: int
    rounds: int
    """The continuation takes this many rounds, if the iterations allow."""
    dtype: str
    margin: Shape
    despike: bool = True
    problems: tuple[Problem, ...] = ()
    unchopped: MapFit | None = None
    """Data whose numbers are not among the `models` are the pieces of this map."""
    adaptation: Adaptation = UNADAPTED
    """These settings follow from all the frames, so the copies for some of the frames keep them."""

    cell = CELL
    patch_planes = 2
    work_planes = 11
    frame_planes = 6
    shares_rows = True
    cost = 7.0
    remedy = "check the throw and the residual; if wide emission went into BACKGROUND, try --background 0"
    measured = ("beam_error",)

    def __post_init__(self) -> None:
        self.schedule = Schedule.within(self.iterations, self.rounds)
        rows, columns = Box.of(self.margin).aligned(CELL).shape
        self.halo = rows + WEIGHTS_REACH, columns + WEIGHTS_REACH
        self.reach = self.halo[0] + rows, self.halo[1] + columns
        self.state_planes = plane_count(state_levels(self.slots))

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
            **(self.unchopped.choices() if self.unchopped else {}),
        }

    def cards(self) -> Mapping[str, tuple[Any, str]]:
        return self.unchopped.cards() if self.unchopped else {}

    def identity(self) -> Choices:
        # What was measured follows from the inputs, but for a rounding that the pilot fit may amplify.
        return {"model": STATE_VERSION, "planes": self.state_planes, "margin": list(self.margin)}

    def for_frames(self, numbers: Iterable[int]) -> Joint:
        return replace(self, models={n: self.models[n] for n in numbers if n in self.models}, problems=())

    def noise_amplitudes(self, number: int) -> tuple[float, ...] | None:
        if number not in self.models:
            return None
        return tuple(self.unit * each for each in level_amplitudes(self.models[number].variances))

    def stored_model(self, number: int) -> Choices:
        """Return the column MODEL of an output, which `catalogue/images/residuals.py` reads back."""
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
        if self.unchopped and number not in self.models:
            return self.unchopped.prepare(frame, box, self.unit).astype(self.dtype)
        return read_planes(frame, self.models[number], box, self.unit, self.despike, self.dtype)

    def migrated(
        self, read: Callable[[Box], Array], stored: Shape, choices: Choices, shape: Shape, box: Box
    ) -> Array:
        """Return a state whose sky is that of an older checkpoint. Its weights and penalties are dropped."""
        version = choices.get("model", 1)
        if version == 1:
            domain = Box.of(shape).grown(((stored[0] - shape[0]) // 2, (stored[1] - shape[1]) // 2))
        else:
            domain = Box.of(shape).grown(tuple(choices["margin"])).aligned(CELL)
        sky = np.zeros(box.shape, self.dtype)
        shared = box.overlap(domain)
        if shared.area:
            planes = np.ascontiguousarray(read(shared.within(domain)))
            if version == 1:
                old_sky = planes[0]
            elif version == 2:
                # Five levels of coefficients came ahead of its other maps.
                layout = (0, 1, 2, 3, 4) * 3 + (1, 1, 2, 3, 4) + (1, 2, 3, 4, 5, 5) * self.slots
                old_sky = synthesise(unpack(planes, layout)[:5])
            else:
                old_sky = synthesise(unpack(planes, state_levels(self.slots))[:LEVELS])
            sky[shared.within(box).slices] = old_sky

        # From the coarsest level down, each takes all of the remaining sky that fits under it.
        levels: list[Array] = []
        for level in reversed(range(1, LEVELS)):
            side = 2**level
            least = sky.reshape(len(sky) // side, side, -1, side).min(axis=(1, 3))
            levels.insert(0, np.maximum(-dilate(-least), 0))
            sky = np.maximum(sky - resample(levels[0], level, 0), 0)
        levels.insert(0, sky)
        blank = State.blank(box.shape, self.slots, self.dtype)
        return blank._replace(coefficients=levels, ahead=levels).packed(Box.of(box.shape))

    def next_test(self, done: int) -> int:
        period = TUNING.period
        return min(max(done // period + 1, self.schedule.end // period + 1) * period, self.iterations)

    def convergence(self, sums: Array) -> Convergence:
        """Judge the fit by the gradient mapping's root mean square over the active components."""
        objective, squares, active = sums.tolist()
        return Convergence(objective, math.sqrt(squares / max(active, 1)), TUNING.tolerance)

    def lasting_planes(self, depth: float) -> tuple[float, float]:
        # Each level has a quarter of the last one's pixels, so a whole pyramid fills 4/3 of a plane.
        two_pyramids = 8 / 3
        return two_pyramids + depth * 5 / 4, two_pyramids + self.slots + depth * (self.patch_planes + 4 / 3)

    def tile(self, block: Block, state: Array | None, memory: Memory) -> JointTile:
        window = block.core.grown(self.halo).overlap(Box.of(block.box.shape))
        patches = []
        for number, box, planes in block.patches:
            part = box.overlap(window)
            if part.area:
                pixels = memory.copy(planes[:, *part.within(box).slices], changing=False)
                patches.append(Patch(number, part.within(window), pixels))
        own = State.blank(window.shape, self.slots, self.dtype, memory)
        if state is not None:
            saved = State.unpacked(np.ascontiguousarray(state[:, *window.slices]), self.slots)
            for kept, values in zip(own.maps, saved.maps, strict=True):
                kept[...] = values
        fit = self._fit(patches, own, block.core.within(window), memory)
        return JointTile(fit, window.placed_in(block.box), self.schedule, self.margin, self.unit)

    def sky(self, block: Block, state: Array) -> Array:
        return self._as_sky(synthesise(unpack(state, state_levels(self.slots))[:LEVELS]))

    def _as_sky(self, image: Array) -> Array:
        """Convert an image from the fit's unit and zero level to those of the output, in place."""
        image *= self.unit
        if self.unchopped:
            image += self.unchopped.model.pedestal
        return image

    @np.errstate(over="ignore")
    def images(self, block: Block, state: Array) -> BlockImages:
        """Return the sky, the restored image with its noise, and each frame's images, in the data's unit."""
        fit = self._fit(block.patches, State.unpacked(state, self.slots), block.core)
        sky = fit.sky()
        predictions = [term.operator.apply(sky, term.box) for term in fit.terms]
        shares = chi2_shares(fit, predictions)
        restoration = Restoration(sky)
        frames = {}
        for term, patch, predicted, own in zip(fit.terms, fit.patches, predictions, shares, strict=True):
            background = restoration.add(term, predicted)
            frames[patch.number] = self._frame_images(patch, block.box, term, predicted, background, own)
        of_map = self.unchopped.images(fit.maps, sky, self.unit) if self.unchopped else {}
        restored, noise = restoration.images()
        noise *= self.unit
        return BlockImages(self._as_sky(sky), frames, self._as_sky(restored), noise, of_map)

    def _frame_images(
        self,
        patch: Patch,
        block: Box,
        term: Term,
        predicted: Array,
        background: Array,
        shares: Chi2Sums[Array],
    ) -> FrameImages:
        """Return a frame's results in the data's unit, with NaN in its holes.

        RESIDUAL is the frame less the chopped sky and BACKGROUND. RESNOISE is the standard deviation of each
        of its pixels, from the fit's final weights, and so the origin of every flux's error.
        `predicted` and `background` are overwritten.
        """
        model = self.models[patch.number]
        box = patch.box.placed_in(block)
        unit = self.unit
        data = term.data

        def holed(image: Array, known: Array) -> Array:
            return np.where(np.isnan(known), known, image)

        residual = pixelwise(lambda f, au, b: (f - au - b) * unit, data, predicted, background)
        misfit = assign(predicted, lambda f, au: (f - au) * unit, data, predicted)
        fixed = np.broadcast_to(model.fixed_background(box), box.shape)
        variances = noise_variances(model, patch.planes, term.noise.weights)
        layers = {
            "BACKGROUND": assign(background, lambda b, c, f: holed(b * unit + c, f), background, fixed, data),
            "RESNOISE": assign(variances, lambda v, f: holed(np.sqrt(v) * unit, f), variances, data),
        }
        if model.stripes and model.stripes.rms():
            layers["STRIPES"] = holed(model.stripes.over(box), data).astype(self.dtype)
        return FrameImages(residual=residual, misfit=misfit, layers=layers, goodness=shares)

    def _fit(self, patches: list[Patch], state: State, core: Box, memory: Memory | None = None) -> Fit:
        of_frames = [patch for patch in patches if patch.number in self.models]
        pieces = [patch for patch in patches if patch.number not in self.models]
        maps = self.unchopped.terms(pieces, state, core, self.unit) if self.unchopped else []
        models = [self.models[patch.number] for patch in of_frames]
        return Fit(of_frames, models, state, core, self.prior, memory, maps, self.adaptation)
