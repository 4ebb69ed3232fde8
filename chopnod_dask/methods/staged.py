"""A method whose iteration is a function from one state to the next, so that each can be a task."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

from ..core.frame import Array
from ..core.signals import raise_if_signalled
from .base import Block, Method


class StagedMethod(Method):
    """Each frame proposes a step, and the proposals are joined."""

    needs_sums: bool = False
    """Whether each iteration starts from the total of `measure` over all tiles."""

    def measure(self, block: Block, state: Array) -> Array:
        """Sums over the core, in float64, of one shape for all blocks."""
        raise NotImplementedError

    @abstractmethod
    def propose(self, block: Block, state: Array, sums: Array | None, iteration: int) -> tuple[Array, float]:
        """The block's one frame's contribution to the next state, and its squared misfit over the core."""

    @abstractmethod
    def join(self, block: Block, state: Array, proposals: Sequence[Array], iteration: int) -> Array:
        """The next state, from the proposal of each of the block's frames. There may be none."""

    def step(self, block: Block, state: Array, sums: Array | None, iteration: int) -> tuple[Array, float]:
        """The next state, and the misfit of the given one. Override it only to fuse the same arithmetic."""
        offers = [self.propose(block.only(number), state, sums, iteration) for number, _ in block.layout]
        proposals = [proposal for proposal, _ in offers]
        return self.join(block, state, proposals, iteration), sum(misfit for _, misfit in offers)

    def steps(self, block: Block, state: Array, iterations: range) -> tuple[Array, list[float]]:
        """Several steps that need no sums from other tiles, of whose result only the core counts."""
        misfits = []
        for iteration in iterations:
            raise_if_signalled()
            sums = self.measure(block, state) if self.needs_sums else None
            state, misfit = self.step(block, state, sums, iteration)
            misfits.append(misfit)
        return state, misfits
