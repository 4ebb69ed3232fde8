"""What all methods share. They iterate in one of two ways, `staged` or `resident`.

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

ParallelMap = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
"""Calls a picklable function on each item, side by side where it can, and keeps their order."""

Choices = dict[str, Any]
"""Parameters by name, as values that JSON can hold."""


class Patch(NamedTuple):
    """The part of one frame that lies in a block, as `Method.prepare` made it."""

    number: int
    """The frame's place among all frames."""
    box: Box
    """Where it lies, counted from the block's corner."""
    planes: Array
    """C-contiguous, of shape (planes, *box.shape)."""


@dataclass(frozen=True)
class Block:
    """A tile with its overlap, and the frames that touch it."""

    box: Box
    """Where it lies on the grid. In the margin, corners are negative or past the grid's end."""
    core: Box
    """The tile itself, counted from the block's corner. Sums run over the core only."""
    layout: tuple[tuple[int, Box], ...]
    """Each patch's frame number and box."""
    buffer: Array
    """All the patches' planes end to end, so that one kernel call can take any number of frames."""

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
        """The same block as one frame sees it."""
        (patch,) = (patch for patch in self.patches if patch.number == number)
        return Block(self.box, self.core, ((number, patch.box),), patch.planes.ravel())


Value = TypeVar("Value", Array, float)
_CHANCE = 100.0
"""The χ² of the faintest source that could show whether its beams cancel."""


class Goodness(NamedTuple, Generic[Value]):
    """The sums from which a reduced χ² follows, or each pixel's share of them."""

    chi2: Value
    freedom: Value
    apart: Value
    together: Value
    """The χ² of the beams of the sky's fine detail, one by one and added up."""


def reduced_chi2(parts: Iterable[Goodness[float]]) -> float | None:
    """χ² over its degrees of freedom, times the factor by which the beams cancel each other.

    Some sky fits one frame under any throw, so χ² alone cannot tell a wrong one. But that sky repeats itself
    at the throw, so that its beams cancel, while those of a real sky's unrelated detail add up in power.
    """
    chi2, freedom, apart, together = map(math.fsum, zip(Goodness(0.0, 0.0, 0.0, 0.0), *parts, strict=True))
    return chi2 / freedom * max((apart + _CHANCE) / (together + _CHANCE), 1) if freedom else None


class FrameImages(NamedTuple):
    """Over one frame's patch."""

    residual: Array
    """f less the model's prediction; NaN where there are no data."""
    goodness: Goodness[Array] | None = None
    """None to judge by the frame's own noise."""
    layers: Mapping[str, Array] = MappingProxyType({})
    """Other images for the output, by name."""
    misfit: Array | None = None
    """The residual as the iterations count it, where that differs."""


class Images(NamedTuple):
    """What a method makes of its last state, over a block."""

    sky: Array
    frames: dict[int, FrameImages]
    restored: Array | None = None
    """The sky plus the residual's shift-and-add."""
    noise: Array | None = None
    """The standard deviation of `restored`."""
    map_layers: Mapping[str, Array] = MappingProxyType({})
    """The images that an unchopped map adds to the output, by name."""


class Method(ABC):
    """One reconstruction with every parameter settled. Tasks get it through `for_frames`, without pixels.

    The state is an array of shape (state_planes, *block.box.shape) that starts at zero.
    Tasks may be repeated, so no call may change its arguments. Iterations count from 0.
    """

    iterations: int
    """The most. A method that tests for convergence may end sooner."""
    reach: Shape
    """How far one iteration looks, and `images` too."""
    cost: float
    """Rough nanoseconds for each pixel, frame and iteration, from which tasks are sized."""
    dtype: str

    margin: Shape = (0, 0)
    """Rows and columns of sky that are solved for on each side of the grid."""
    cell: int = 1
    """The corners of all blocks, patches and the reach are multiples of this."""
    state_planes: int = 1
    patch_planes: int = 1
    work_planes: int = 6
    """Temporary images of a block's size that a task holds, beside the patches and copies of the state."""
    frame_planes: int = 0
    """The same for each frame."""
    tileable: bool = True
    shares_rows: bool = False
    """Whether its kernels gain from a team of threads (`kernels.team`)."""
    problems: tuple[Problem, ...] = ()
    measured: tuple[str, ...] = ()
    """Choices that, given back as settings, would not repeat the run."""
    remedy: str = "check the throw, and look at the residual"
    """What to tell the user of a poor fit."""

    @abstractmethod
    def choices(self) -> Choices:
        """Every parameter in force. Those named like a field of `Settings` can be given back to it."""

    def cards(self) -> Mapping[str, tuple[Any, str]]:
        """Values and comments for the output's header."""
        return {}

    def identity(self) -> Choices:
        """What a checkpoint must agree on, beside the inputs and settings."""
        return self.choices()

    def domain(self, shape: Shape) -> Box:
        """The pixels of sky that are solved for, given the grid's shape."""
        return Box.of(shape).grown(self.margin).aligned(self.cell)

    def for_frames(self, numbers: Iterable[int]) -> Method:
        """All of the method that a block with these frames needs."""
        return self

    def noise_amplitudes(self, number: int) -> tuple[float, ...] | None:
        """If the method has measured a frame's spectrum: the white noise on each level that makes it."""
        return None

    def frame_model(self, number: int) -> Choices | None:
        """What photometry needs to know of a frame, beside its images."""
        return None

    def migrated(
        self, read: Callable[[Box], Array], stored: Shape, choices: Choices, shape: Shape, box: Box
    ) -> Array:
        """A state over a box, from the one of shape `stored` that an older release saved under `choices`."""
        raise NotImplementedError

    @property
    def usual_iterations(self) -> int:
        """Those that a run is expected to take."""
        return self.iterations

    @abstractmethod
    def prepare(self, frame: Frame, number: int, box: Box) -> Array:
        """The planes of a patch, for a box of the grid. A pixel's value must not depend on the box.

        Plane 0 is NaN exactly where the frame gives no information.
        """

    def sky(self, block: Block, state: Array) -> Array:
        """The sky that the last state stands for."""
        return state[0]

    @abstractmethod
    def images(self, block: Block, state: Array) -> Images:
        """The results that the last state stands for."""

    def blank(self, shape: Shape) -> Array:
        return np.zeros((self.state_planes, *shape), self.dtype)


def read_block(method: Method, frames: dict[int, Frame], box: Box, core: Box) -> Block:
    """The frames' data in a box of the grid."""
    boxes = {number: frame.box.aligned(method.cell).overlap(box) for number, frame in frames.items()}
    layout = tuple((number, shared.within(box)) for number, shared in boxes.items())
    buffer = np.empty(method.patch_planes * sum(shared.area for shared in boxes.values()), method.dtype)
    block = Block(box, core.within(box), layout, buffer)
    for patch in block.patches:
        patch.planes[...] = method.prepare(frames[patch.number], patch.number, boxes[patch.number])
    return block
