"""Reconstructing each frame alone, and combining once at the end."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core.frame import Array, Frame
from ..kernels.stack import MISSING, combine
from ..options.settings import Settings
from .base import Block, Choices
from .bilinear import Bilinear
from .staged import StagedMethod


class Separately(Bilinear):
    """Runs a one-frame method for each frame, on a plane of the state each, and combines their skies."""

    three_beams_only = False

    def __init__(self, frames: Sequence[Frame], settings: Settings, parts: Sequence[StagedMethod]) -> None:
        super().__init__(frames, settings)
        self.parts = parts
        self.rule = settings.combine or "median"
        self.state_planes = len(parts)
        self.iterations = max(part.iterations for part in parts)
        self.reach = max(part.reach[0] for part in parts), max(part.reach[1] for part in parts)
        first = parts[0]
        self.cost, self.work_planes = first.cost, first.work_planes
        self.needs_sums, self.tileable = first.needs_sums, first.tileable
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
    """The block as a one-frame method knows it, to which its frame is the first."""
    own = block.only(number)
    return replace(own, layout=((0, own.layout[0][1]),))
