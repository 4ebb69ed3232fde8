"""A staged method's iteration is a function from one state to the next, so each can be a Dask task."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

from ..core.frame import Array
from ..core.signals import raise_if_signalled
from .base import Block, Method


class StagedMethod(Method):
    """In each iteration, each frame proposes a step, and the proposals are joined."""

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
