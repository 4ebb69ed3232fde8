"""The fit itself, once every choice is made."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core.box import Box
from ...core.frame import Array, Frame
from ...kernels.beams import TAPS, add_adjoint, weigh
from ...kernels.descent import AHEAD, DOUBT, PLANES, SKY, STEP, descend
from ...kernels.smooth import blur, dilate
from ..base import Block, Choices, Method, Patch
from . import prior
from .prior import P
from .optics import Operator, Optics, operator


@dataclass
class Joint(Method):
    optics: tuple[Optics, ...]
    noises: tuple[float, ...]
    backgrounds: tuple[float, ...]
    unit: float
    smoothing: float
    sparsity: float
    beam_error: float
    iterations: int
    dtype: str
    warnings: tuple[str, ...] = ()

    state_planes = PLANES
    patch_planes = 2
    cost = 3.0

    def __post_init__(self) -> None:
        rows, columns = np.max(
            [operator(optics, self.dtype).reach for optics in set(self.optics)], axis=0
        ).tolist()
        self.margin = (rows + 2, columns + 2)
        self.reach = (max(2 * rows + 2, rows + prior.REACH), max(2 * columns + 2, columns + prior.REACH))

    def choices(self) -> Choices:
        return {"iterations": self.iterations, "smoothing": self.smoothing, "beam_error": self.beam_error}

    def prepare(self, frame: Frame, number: int, box: Box) -> Array:
        data = (frame.read(box) - self.backgrounds[number]) / self.unit
        variance = np.where(np.isnan(data), np.inf, (self.noises[number] / self.unit) ** 2)
        return np.array([data, variance], self.dtype)

    def propose(self, block: Block, state: Array, sums: Array | None) -> tuple[Array, float]:
        (patch,) = block.patches
        term = _Term(self._operator(patch), patch, block)
        proposal = np.zeros((2, *block.box.shape), self.dtype)
        term.add_curvature(state, proposal[1])
        return proposal, term.add_gradient(state, proposal[0]) * self.unit**2

    def join(self, block: Block, state: Array, proposals: Sequence[Array], iteration: int) -> Array:
        gradient, curvature = sum(proposals, np.zeros((2, *block.box.shape), self.dtype))
        state = state.copy()
        self._move(state, gradient, curvature if self._reweighed(iteration) else None, iteration)
        return state

    def step(self, block: Block, state: Array, sums: Array | None, iteration: int) -> tuple[Array, float]:
        state, (misfit,) = self.steps(block, state, iteration, 1)
        return state, misfit

    def steps(self, block: Block, state: Array, first: int, count: int) -> tuple[Array, list[float]]:
        terms = [_Term(self._operator(patch), patch, block) for patch in block.patches]
        state, gradient, misfits = state.copy(), np.zeros(block.box.shape, self.dtype), []
        for iteration in range(first, first + count):
            curvature = None
            if self._reweighed(iteration):
                curvature = np.zeros_like(gradient)
                for term in terms:
                    term.add_curvature(state, curvature)
            misfits.append(sum(term.add_gradient(state, gradient) for term in terms) * self.unit**2)
            self._move(state, gradient, curvature, iteration)
        return state, misfits

    def _reweighed(self, iteration: int) -> bool:
        return iteration % P["every"] == 0 or iteration in (2, 5, 10)

    def _move(self, state: Array, gradient: Array, curvature: Array | None, iteration: int) -> None:
        if curvature is not None:
            state[STEP] = 1 / (curvature + prior.stiffness(state) + 1e-12)
        sky = state[SKY].copy() if self._reweighed(iteration + 1) else None
        momentum = min(iteration / (iteration + P["mom"]), P["cap"])
        descend(state, gradient, momentum, np.empty((3, state.shape[2]), self.dtype))
        if sky is not None:
            early = max(1 - iteration / self.iterations / P["end"], 0)
            final = max(P["e1"], self.beam_error)
            error = max(final * (P["e0"] / final) ** early, final)
            rough = any(operator(o, self.dtype).forward.sizes.max() > 1 for o in self.optics)
            prior.reweigh(
                sky,
                self.smoothing * P["boosts"] ** early,
                self.sparsity * P["boost"] ** early,
                error,
                bool(rough),
                state,
            )

    def sky(self, block: Block, state: Array) -> Array:
        return state[SKY] * self.unit

    def residual(self, block: Block, sky: Array, patch: Patch) -> Array:
        model = self._operator(patch)
        box = patch.box.overlap(model.seen(sky.shape))
        residual = np.full(patch.box.shape, np.nan, self.dtype)
        inside = box.within(patch.box).slices
        residual[inside] = patch.planes[0][inside] * self.unit - model.apply(sky, box)
        return residual

    def _operator(self, patch: Patch) -> Operator:
        return operator(self.optics[patch.number], self.dtype)


class _Term:
    """One frame's part of the misfit within a block, with the room that its kernels need."""

    def __init__(self, model: Operator, patch: Patch, block: Block) -> None:
        self.model, self.patch, self.core = model, patch, tuple(block.core)
        self.box = patch.box.overlap(model.seen(block.box.shape))
        self.bordered = np.zeros(self.box.grown((TAPS, TAPS)).shape, patch.planes.dtype)
        self.rows = np.empty((3, block.box.shape[1] + 2 * TAPS), patch.planes.dtype)

    def add_gradient(self, state: Array, total: Array) -> float:
        if not self.box.area:
            return 0.0
        box, corner = tuple(self.box), (self.patch.box.top, self.patch.box.left)
        misfit = weigh(
            state[AHEAD],
            state[DOUBT],
            self.patch.planes,
            corner,
            box,
            self.core,
            self.model.forward,
            self.rows,
            self.bordered,
        )
        add_adjoint(self.bordered, box, self.model.adjoint, self.rows, total)
        return misfit

    def add_curvature(self, state: Array, total: Array) -> None:
        if self.box.area:
            variance = self.patch.planes[1][self.box.within(self.patch.box).slices]
            weights = 1 / (variance + self.model.doubt(state[DOUBT], self.box))
            self.bordered[TAPS:-TAPS, TAPS:-TAPS] = weights
            add_adjoint(dilate(self.bordered), tuple(self.box), self.model.envelope, self.rows, total)
