"""The fit itself, once every choice is made."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core.box import Box
from ...core.frame import Array, Frame
from ...kernels.descent import AHEAD, DOUBT, PLANES, SKY, STEP, descend
from ...kernels.filters import TAPS, add_adjoint, weigh
from ...kernels.smooth import dilate
from ...measure.holes import read_patched
from ...measure.spikes import find_spikes
from ..base import Block, Choices, Method, Patch
from .optics import Operator, Optics, operator
from .prior import REACH, Prior, doubt, reweigh, stiffness

WARM_UP = 160
"""The iterations over which the prior relaxes; half of them all, if that is fewer."""
_REWEIGH_EVERY = 20
_FORGIVEN = 0.2
"""The largest beam error that χ² allows for. More would hide a wrong throw."""


@dataclass
class Joint(Method):
    """Minimise over u ≥ 0, on the grid and the margin that the beams see,

        ½ Σₖ Σₓ (Aₖu + bₖ − fₖ)² / (σₖ² + Dₖ)  +  Σₓ (½ a |∇u|² + ½ c (∇²u)² + p u).

    Aₖ applies frame k's measured beams and bₖ is its background. Dₖ is the variance that imperfect negative
    beams add. D and the weights a, c and p are taken from u every few iterations (`prior`), so the penalties
    grow only slowly with a source's brightness. In between, the steps are FISTA's, with a step length for
    each pixel from a diagonal bound on the Hessian. All of it is local, so tiles need no global sums.
    """

    optics: tuple[Optics, ...]
    noises: tuple[float, ...]
    backgrounds: tuple[float, ...]
    unit: float
    """The typical noise. The state is in this unit, so that the result scales with the data."""
    prior: Prior
    iterations: int
    dtype: str
    despike: bool = True
    warnings: tuple[str, ...] = ()

    state_planes = PLANES
    patch_planes = 2
    work_planes = 16
    cost = 3.0

    def __post_init__(self) -> None:
        operators = [operator(optics, self.dtype) for optics in set(self.optics)]
        rows, columns = np.max([each.reach for each in operators], axis=0).tolist()
        self.margin = (rows + 2, columns + 2)
        self.reach = (max(2 * rows + 2, rows + REACH), max(2 * columns + 2, columns + REACH))
        self._interpolated = any(each.forward.sizes.max() > 1 for each in operators)

    def choices(self) -> Choices:
        return {
            "iterations": self.iterations,
            "smoothing": self.prior.smoothing,
            "sparsity": self.prior.sparsity,
            "beam_error": self.prior.beam_error,
            "backgrounds": list(self.backgrounds),
            "beam_flaws": [[flaw._asdict() for flaw in optics.flaws] for optics in self.optics],
        }

    def prepare(self, frame: Frame, number: int, box: Box) -> Array:
        noise, data = self.noises[number], read_patched(frame, box, np.float64)
        variance = frame.read_variance(box)
        variance = np.zeros(box.shape) if variance is None else variance
        variance = np.where(variance > 0, np.maximum(variance, (noise / 100) ** 2), noise**2)
        # Dead pixels have been filled so that they count as covered, but they carry no weight.
        variance[np.isnan(frame.read(box))] = np.inf
        if self.despike:
            spikes, level = find_spikes(frame, box, noise)
            data[spikes], variance[spikes] = level[spikes], np.inf
        with np.errstate(over="ignore"):
            planes = (data - self.backgrounds[number]) / self.unit, variance / self.unit**2
            return np.array(planes, self.dtype)

    def propose(self, block: Block, state: Array, sums: Array | None) -> tuple[Array, float]:
        (patch,) = block.patches
        term = _Term(self.operator(patch), patch, block)
        proposal = np.zeros((2, *block.box.shape), self.dtype)
        term.add_curvature(state, proposal[1])
        return proposal, term.add_gradient(state, proposal[0]) * self.unit**2

    def join(self, block: Block, state: Array, proposals: Sequence[Array], iteration: int) -> Array:
        gradient, curvature = sum(proposals, np.zeros((2, *block.box.shape), self.dtype))
        state = state.copy()
        self._move(state, gradient, curvature if _reweighed(iteration) else None, iteration)
        return state

    def step(self, block: Block, state: Array, sums: Array | None, iteration: int) -> tuple[Array, float]:
        state, (misfit,) = self.steps(block, state, iteration, 1)
        return state, misfit

    def steps(self, block: Block, state: Array, first: int, count: int) -> tuple[Array, list[float]]:
        terms = [_Term(self.operator(patch), patch, block) for patch in block.patches]
        state, gradient, misfits = state.copy(), np.zeros(block.box.shape, self.dtype), []
        for iteration in range(first, first + count):
            curvature = None
            if _reweighed(iteration):
                curvature = np.zeros_like(gradient)
                for term in terms:
                    term.add_curvature(state, curvature)
            misfits.append(sum(term.add_gradient(state, gradient) for term in terms) * self.unit**2)
            self._move(state, gradient, curvature, iteration)
        return state, misfits

    def sky(self, block: Block, state: Array) -> Array:
        return state[SKY] * self.unit

    def residual(self, block: Block, sky: Array, patch: Patch) -> Array:
        model = self.operator(patch)
        box = patch.box.overlap(model.seen(sky.shape))
        residual = np.full(patch.box.shape, np.nan, self.dtype)
        inside = box.within(patch.box).slices
        residual[inside] = patch.planes[0][inside] * self.unit - model.apply(sky, box)
        return residual

    def weights(self, block: Block, sky: Array, patch: Patch) -> Array:
        model, variance = self.operator(patch), patch.planes[1].astype(np.float64)
        box = patch.box.overlap(model.seen(sky.shape))
        lenient = self.prior._replace(beam_error=min(self.prior.beam_error, _FORGIVEN))
        added = model.doubt(doubt(sky / self.unit, lenient, self._interpolated), box)
        variance[box.within(patch.box).slices] += added
        return 1 / (variance * self.unit**2)

    def operator(self, patch: Patch) -> Operator:
        return operator(self.optics[patch.number], self.dtype)

    def _move(self, state: Array, gradient: Array, curvature: Array | None, iteration: int) -> None:
        if curvature is not None:
            state[STEP] = 1 / (curvature + stiffness(state) + 1e-12)
        # From the sky before the step, so that the weights add less to an iteration's reach.
        sky = state[SKY].copy() if _reweighed(iteration + 1) else None
        momentum = min(iteration / (iteration + 3), 0.998)
        descend(state, gradient, momentum, np.empty((3, state.shape[2]), self.dtype))
        if sky is not None:
            early = max(1 - iteration / min(WARM_UP, self.iterations / 2), 0)
            reweigh(sky, self.prior, self._interpolated, early, state)


def _reweighed(iteration: int) -> bool:
    return iteration % _REWEIGH_EVERY == 0 or iteration in (2, 5, 10)


class _Term:
    """One frame's part of the misfit within a block, with the room that its kernels need."""

    def __init__(self, model: Operator, patch: Patch, block: Block) -> None:
        self.model, self.patch, self.core = model, patch, block.core.corners
        self.box = patch.box.overlap(model.seen(block.box.shape))
        self.bordered = np.zeros(self.box.grown((TAPS, TAPS)).shape, patch.planes.dtype)
        self.rows = np.empty((3, block.box.shape[1] + 2 * TAPS), patch.planes.dtype)

    def add_gradient(self, state: Array, total: Array) -> float:
        if not self.box.area:
            return 0.0
        box, corner = self.box.corners, (self.patch.box.top, self.patch.box.left)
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
            add_adjoint(dilate(self.bordered), self.box.corners, self.model.envelope, self.rows, total)
