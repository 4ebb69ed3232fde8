"""This module defines what all reconstruction methods share.

A method iterates in one of two ways, as a `StagedMethod` or as the module `resident` defines.

A method treats a block as a small image with nothing beyond its edges. That spoils the pixels within
`reach` of an edge at each iteration, so the graph cuts blocks with that much overlap and keeps their cores.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ..core.box import Box, Shape
from ..core.frame import Array, Frame
from ..core.problems import Problem
from ..core.signals import raise_if_signalled

Choices = dict[str, Any]
"""Choices are a method's parameters by name, as values that JSON can hold."""


class Patch(NamedTuple):
    """A patch is the part of one frame that lies in a block, as `Method.prepare` made it."""

    number: int
    """This is the frame's index among all frames."""
    box: Box
    """The patch covers this box, which is counted from the block's corner."""
    planes: Array
    """The pixels are C-contiguous, and have the shape (planes, *box.shape)."""


@dataclass(frozen=True)
class Block:
    """A block is a tile with its overlap, together with the frames that touch it."""

    box: Box
    """The block covers this box of the grid. In the margin, corners are negative or past the grid's end."""
    core: Box
    """The core is the tile itself, counted from the block's corner. Sums run over the core only."""
    layout: tuple[tuple[int, Box], ...]
    """The layout lists each patch's frame number and box."""
    buffer: Array
    """The patches' planes lie end to end here, so that one kernel call can take all frames."""

    @property
    def patches(self) -> list[Patch]:
        depth = self.buffer.size // max(sum(box.area for _, box in self.layout), 1)
        patches, start = [], 0
        for number, box in self.layout:
            end = start + depth * box.area
            patches.append(Patch(number, box, self.buffer[start:end].reshape(depth, *box.shape)))
            start = end
        return patches

    def only(self, number: int) -> Block:
        """Return the block with the patch of one frame only."""
        (patch,) = (patch for patch in self.patches if patch.number == number)
        return Block(self.box, self.core, ((number, patch.box),), patch.planes.ravel())


Value = TypeVar("Value", Array, float)
_CHANCE = 100.0
"""This is the χ² of the faintest source that could show whether its beams cancel."""


class Chi2Sums(NamedTuple, Generic[Value]):
    """A reduced χ² follows from these sums. As arrays, they hold each pixel's share."""

    chi2: Value
    freedom: Value
    """This is the number of degrees of freedom that the fitted sky has left."""
    apart: Value
    """This is the χ² of the beams of the sky's fine detail, taken one beam at a time."""
    together: Value
    """This is the χ² of the sum of the beams of the sky's fine detail."""


def reduced_chi2(parts: Iterable[Chi2Sums[float]]) -> float | None:
    """Return χ² over its degrees of freedom, times the factor by which the beams cancel each other.

    Some sky fits one frame under any throw, so χ² alone cannot tell a wrong one. But that sky repeats itself
    at the throw, so that its beams cancel, while those of a real sky's unrelated detail add up in power.
    """
    chi2, freedom, apart, together = map(math.fsum, zip(Chi2Sums(0.0, 0.0, 0.0, 0.0), *parts, strict=True))
    return chi2 / freedom * max((apart + _CHANCE) / (together + _CHANCE), 1) if freedom else None


class FrameImages(NamedTuple):
    """These are the results that cover one frame's patch."""

    residual: Array
    """The residual is the data less the model's prediction. It is NaN where there are no data."""
    goodness: Chi2Sums[Array] | None = None
    """If this is None, the fit is judged by the frame's own noise."""
    layers: Mapping[str, Array] = MappingProxyType({})
    """The layers are further images for the output, by name."""
    misfit: Array | None = None
    """The misfit is the residual as the iterations count it, if that differs from `residual`."""


class BlockImages(NamedTuple):
    """These are the results that a method makes of its last state, over one block."""

    sky: Array
    frames: dict[int, FrameImages]
    restored: Array | None = None
    """The restored image is the sky plus the shifted and added residuals."""
    noise: Array | None = None
    """The noise is the standard deviation of each pixel of the restored image."""
    map_layers: Mapping[str, Array] = MappingProxyType({})
    """An unchopped map adds these images to the output, by name."""


class Method(ABC):
    """A method is one reconstruction with every parameter settled.

    Tasks get it through `for_frames`, and it holds no pixels.

    The state is an array of shape (state_planes, *block.box.shape) that starts at zero.
    Tasks may be repeated, so no call may change its arguments. Iterations count from 0.
    """

    iterations: int
    """This is the most iterations that are run. A method that tests for convergence may end sooner."""
    reach: Shape
    """One iteration, or a call of `images`, reads pixels up to this many rows and columns away."""
    cost: float
    """Tasks are sized from this rough cost, in nanoseconds for each pixel, frame and iteration."""
    dtype: str

    margin: Shape = (0, 0)
    """This many rows and columns of sky are solved for on each side of the grid."""
    cell: int = 1
    """The reach, and the corners of all blocks and patches, are multiples of this many pixels."""
    state_planes: int = 1
    """The state consists of this many images of a block's size."""
    patch_planes: int = 1
    """`prepare` returns this many images for each frame, such as its data and their weights."""
    work_planes: int = 6
    """A task holds this many temporary images of a block's size, beside the patches and the state."""
    frame_planes: int = 0
    """A task holds this many more temporary images for each frame."""
    tileable: bool = True
    shares_rows: bool = False
    """This says whether the method's kernels gain from a team of threads (`kernels.team`)."""
    problems: tuple[Problem, ...] = ()
    measured: tuple[str, ...] = ()
    """These choices were measured, and giving them back as settings would not repeat the run."""
    remedy: str = "check the throw, and look at the residual"
    """The user is given this advice when the fit is poor."""

    @abstractmethod
    def choices(self) -> Choices:
        """Return every parameter in force. Those named like a field of `Settings` can be given back."""

    def cards(self) -> Mapping[str, tuple[Any, str]]:
        """Return values and comments for the output's header, by keyword."""
        return {}

    def identity(self) -> Choices:
        """Return what a checkpoint must agree on, beside the inputs and settings."""
        return self.choices()

    def domain(self, shape: Shape) -> Box:
        """Return the box of sky that is solved for, given the grid's shape."""
        return Box.of(shape).grown(self.margin).aligned(self.cell)

    def for_frames(self, numbers: Iterable[int]) -> Method:
        """Return as much of the method as a block with these frames needs."""
        return self

    def noise_amplitudes(self, number: int) -> tuple[float, ...] | None:
        """Return the white noise on each pyramid level that makes a frame's spectrum, if known."""
        return None

    def stored_model(self, number: int) -> Choices | None:
        """Return what photometry needs to know of a frame, beside its images."""
        return None

    def migrated(
        self, read: Callable[[Box], Array], stored: Shape, choices: Choices, shape: Shape, box: Box
    ) -> Array:
        """Return a state over a box of the grid, made from a checkpoint of an older release.

        `read` gives the planes of the old state, whose shape is `stored` and which was saved under `choices`.
        `shape` is the shape of the grid.
        """
        raise NotImplementedError

    @property
    def usual_iterations(self) -> int:
        """Return the number of iterations that a run is expected to take."""
        return self.iterations

    @abstractmethod
    def prepare(self, frame: Frame, number: int, box: Box) -> Array:
        """Return the planes of a patch for a box of the grid. No pixel's value may depend on the box.

        Plane 0 is NaN exactly where the frame gives no information.
        """

    def sky(self, block: Block, state: Array) -> Array:
        """Return the sky that the last state stands for."""
        return state[0]

    @abstractmethod
    def images(self, block: Block, state: Array) -> BlockImages:
        """Return the results that the last state stands for."""

    def blank(self, shape: Shape) -> Array:
        """Return the state from which the iterations start."""
        return np.zeros((self.state_planes, *shape), self.dtype)


def read_block(method: Method, frames: dict[int, Frame], box: Box, core: Box) -> Block:
    """Return the block that holds the frames' data in a box of the grid."""
    boxes = {number: frame.box.aligned(method.cell).overlap(box) for number, frame in frames.items()}
    layout = tuple((number, shared.within(box)) for number, shared in boxes.items())
    buffer = np.empty(method.patch_planes * sum(shared.area for shared in boxes.values()), method.dtype)
    block = Block(box, core.within(box), layout, buffer)
    for patch in block.patches:
        patch.planes[...] = method.prepare(frames[patch.number], patch.number, boxes[patch.number])
    return block


class StagedMethod(Method):
    """A staged method's iteration is a function from one state to the next, so each can be a Dask task.

    In each iteration, each frame proposes a step, and the proposals are joined.
    """

    needs_sums: bool = False
    """This says whether each iteration starts from the total of `measure` over all tiles."""

    def measure(self, block: Block, state: Array) -> Array:
        """Return sums over the core, in float64. Their shape must be the same for all blocks."""
        raise NotImplementedError

    @abstractmethod
    def propose(self, block: Block, state: Array, sums: Array | None, iteration: int) -> tuple[Array, float]:
        """Return the step that the block's only frame proposes, and its squared misfit in the core."""

    @abstractmethod
    def join(self, block: Block, state: Array, proposals: Sequence[Array], iteration: int) -> Array:
        """Return the next state, given a proposal from each of the block's frames, if it has any."""

    def step(self, block: Block, state: Array, sums: Array | None, iteration: int) -> tuple[Array, float]:
        """Return the next state, and the misfit of the given one.

        Override this only in order to do the same arithmetic in fewer passes.
        """
        offers = [self.propose(block.only(number), state, sums, iteration) for number, _ in block.layout]
        proposals = [proposal for proposal, _ in offers]
        return self.join(block, state, proposals, iteration), sum(misfit for _, misfit in offers)

    def steps(self, block: Block, state: Array, iterations: range) -> tuple[Array, list[float]]:
        """Take several steps that need no sums from other tiles. Only the result's core is valid."""
        misfits = []
        for iteration in iterations:
            raise_if_signalled()
            sums = self.measure(block, state) if self.needs_sums else None
            state, misfit = self.step(block, state, sums, iteration)
            misfits.append(misfit)
        return state, misfits
