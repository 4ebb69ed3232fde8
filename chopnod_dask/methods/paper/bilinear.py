"""The methods of Lenzen, Scherzer and Schindler 2005 share the model of a frame that is defined here.

A frame is f = Au + noise for a sky u. With a nod opposite to a chop of throw h,

    (Au)(x) = 2u(x) − u(x + h) − u(x − h).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...core.box import Box
from ...core.errors import InputError
from ...core.frame import Array, Frame
from ...imaging.holes import read_patched
from ...kernels import forward
from ...kernels.median import MISSING, combine
from ...options.settings import Settings
from ..base import Block, BlockImages, Choices, FrameImages, Patch, StagedMethod


class Bilinear(StagedMethod):
    """This is the base of the methods whose operator A interpolates bilinearly, and sees no sky outside.

    A hole in the data counts as outside. All frames fill the same grid.
    """

    three_beams_only = True
    """This says whether the method needs A to be symmetric, as only the three-beam pattern makes it."""
    remedy = "that is usual for this method, unlike joint, but a wrong throw would cause it too"

    def __init__(self, frames: Sequence[Frame], settings: Settings) -> None:
        for frame in frames:
            if not frame.pattern.has_throw:
                raise InputError(
                    f"{frame.name}: has no negative beams for --method {settings.method} to remove; "
                    "use --method joint",
                    code="wrong-method",
                )
            if self.three_beams_only and not frame.pattern.symmetric:
                raise InputError(
                    f"{frame.name}: --method {settings.method} needs a symmetric operator, which only a nod "
                    "opposite to the chop gives; use joint or landweber",
                    code="wrong-method",
                )
        self.beams = tuple(frame.pattern.beams for frame in frames)
        self.dtype = settings.dtype
        rows, columns = zip(*(frame.pattern.reach for frame in frames), strict=True)
        self.beam_reach = max(rows), max(columns)

    def prepare(self, frame: Frame, number: int, box: Box) -> Array:
        return read_patched(frame, box, self.dtype)[None]

    def residual(self, block: Block, sky: Array, patch: Patch) -> Array:
        """Return f − Au for one frame, with NaN in its holes."""
        return forward.residual(sky, patch.planes[0], self.beams[patch.number])

    def images(self, block: Block, state: Array) -> BlockImages:
        sky = self.sky(block, state)
        return BlockImages(
            sky, {patch.number: FrameImages(self.residual(block, sky, patch)) for patch in block.patches}
        )

    def _set_reach(self, throws: int, pixels: int) -> None:
        """Set the reach of an iteration that applies A `throws` times and filters over `pixels`."""
        self.reach = throws * self.beam_reach[0] + pixels, throws * self.beam_reach[1] + pixels

    @staticmethod
    def _data(block: Block) -> Array:
        """Return the block's frames as one array, with a plane for each."""
        return np.reshape(block.buffer, (len(block.layout), *block.box.shape))


class Separately(Bilinear):
    """This method reconstructs each frame alone, and combines the skies once at the end.

    Each of its `parts` is a method for one frame, and has one plane of the state.
    """

    three_beams_only = False

    def __init__(self, frames: Sequence[Frame], settings: Settings, parts: Sequence[StagedMethod]) -> None:
        super().__init__(frames, settings)
        self.parts = parts
        self.rule = settings.combine or "median"
        self.state_planes = len(parts)
        self.iterations = max(part.iterations for part in parts)
        self.reach = max(part.reach[0] for part in parts), max(part.reach[1] for part in parts)
        first = parts[0]
        self.cost = first.cost
        self.work_planes = first.work_planes
        self.needs_sums = first.needs_sums
        self.tileable = first.tileable
        self.problems = tuple(dict.fromkeys(problem for part in parts for problem in part.problems))

    def choices(self) -> Choices:
        choices = {**self.parts[0].choices(), "combine": self.rule, "combine_at": "end"}
        if any(part.iterations != self.iterations for part in self.parts):
            del choices["iterations"]
            choices["iterations_by_frame"] = [part.iterations for part in self.parts]
        return choices

    def measure(self, block: Block, state: Array) -> Array:
        found = {k: self.parts[k].measure(_alone(block, k), state[k, None]) for k, _ in block.layout}
        nothing = np.zeros_like(next(iter(found.values())))
        return np.stack([found.get(k, nothing) for k in range(len(self.parts))])

    def propose(self, block: Block, state: Array, sums: Array | None, iteration: int) -> tuple[Array, float]:
        ((k, _),) = block.layout
        return self.parts[k].propose(
            _alone(block, k), state[k, None], None if sums is None else sums[k], iteration
        )

    def join(self, block: Block, state: Array, proposals: Sequence[Array], iteration: int) -> Array:
        planes = [
            part.join(_alone(block, k), state[k, None], [proposal], iteration)[0]
            if iteration < part.iterations
            else state[k]
            for k, (part, proposal) in enumerate(zip(self.parts, proposals, strict=True))
        ]
        return np.stack(planes)

    def sky(self, block: Block, state: Array) -> Array:
        skies = [
            np.where(np.isnan(data), MISSING, part.sky(_alone(block, k), state[k, None]))
            for k, (part, data) in enumerate(zip(self.parts, self._data(block), strict=True))
        ]
        return combine(skies, self.rule)


def _alone(block: Block, number: int) -> Block:
    """Return the block as a method for one frame expects it, with that frame numbered 0."""
    own = block.only(number)
    return replace(own, layout=((0, own.layout[0][1]),))
