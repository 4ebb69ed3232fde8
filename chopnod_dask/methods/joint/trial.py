"""A fit of one window of the data, held in memory, on which choices are tried."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.box import Box
from ...core.frame import Array, Frame
from ...kernels.descent import SKY
from ..base import Block, Patch, read_block
from .solver import Joint

SLACK = 7
"""Pixels by which a beam may move during a trial."""


class Trial:
    """The frames, numbered as `method` numbers them, as if they ended at the window's edge."""

    def __init__(self, method: Joint, block: Block) -> None:
        self.method, self.block = method, block
        self.state, self.done = method.blank(block.box.shape), 0

    @classmethod
    def of(cls, method: Joint, frames: Sequence[Frame], window: Box) -> Trial:
        box = window.grown(method.margin).grown((SLACK, SLACK))
        return cls(method, read_block(method, dict(enumerate(frames)), box, box, only=window))

    @property
    def sky(self) -> Array:
        """In the method's unit."""
        return self.state[SKY]

    @property
    def covered(self) -> Array:
        """The pixels of the sky that lie on data."""
        covered = np.zeros(self.block.box.shape, bool)
        for patch in self.block.patches:
            covered[patch.box.slices] |= ~np.isnan(patch.planes[0])
        return covered

    @property
    def total_surprise(self) -> float:
        return float(sum(self.surprise(patch).sum() for patch in self.block.patches))

    def surprise(self, patch: Patch) -> Array:
        """½χ² of each pixel, growing ever slower past 3σ so that a few bright stars do not decide alone."""
        data, variance = patch.planes
        misses = (data - self.method.operator(patch).apply(self.sky, patch.box)) ** 2 / variance
        return 4.5 * np.log1p(np.nan_to_num(misses) / 9, dtype=np.float64)

    def afresh(self, *, held_back: Array | None = None, **changes: Any) -> Trial:
        """A new start with other choices, which gives no weight to the pixels that are held back."""
        block = self.block
        if held_back is not None:
            block = replace(block, buffer=block.buffer.copy())
            for patch in block.patches:
                patch.planes[1][held_back[patch.box.slices]] = np.inf
        return Trial(replace(self.method, **changes), block)

    def branch(self) -> Trial:
        """A trial that goes on from here, and leaves this one as it is."""
        return copy.copy(self)

    def advance(self, count: int, **changes: Any) -> Trial:
        self.method = replace(self.method, **changes)
        self.state, _ = self.method.steps(self.block, self.state, self.done, count)
        self.done += count
        return self
