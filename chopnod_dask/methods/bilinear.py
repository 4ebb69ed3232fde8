"""What the methods of Lenzen, Scherzer and Schindler 2005 share: their model of a frame."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..core.box import Box
from ..core.errors import InputError
from ..core.frame import Array, Frame
from ..kernels import forward
from ..measure.holes import read_patched
from ..options.settings import Settings
from .base import Block, FrameImages, Images, Patch
from .staged import StagedMethod


class Bilinear(StagedMethod):
    """A method whose operator A interpolates bilinearly, and takes the sky as empty outside the frame.

    A hole in the data counts as outside. All frames fill the same grid.
    """

    three_beams_only = True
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
        return forward.residual(sky, patch.planes[0], self.beams[patch.number])

    def images(self, block: Block, state: Array) -> Images:
        sky = self.sky(block, state)
        return Images(
            sky, {patch.number: FrameImages(self.residual(block, sky, patch)) for patch in block.patches}
        )

    def _look(self, throws: int, pixels: int) -> None:
        """Set the reach of an iteration that applies A so many times, and then a filter."""
        self.reach = throws * self.beam_reach[0] + pixels, throws * self.beam_reach[1] + pixels

    @staticmethod
    def _data(block: Block) -> Array:
        return np.reshape(block.buffer, (len(block.layout), *block.box.shape))
