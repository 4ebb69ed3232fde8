"""This module lets the fit of a large, bright object begin as if the background were flat.

A pixel's weight applies to all octaves alike. In the first rounds, where each pixel has an error of a share
of its value, an uneven background would therefore seem as many times stronger as the object is bright. It
would take the object's wide scales, and the later rounds are too stiff to give them back.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from ...model.frame_model import FrameModel
from ..base import Patch
from .fit.continuation import Fit, Stage, TermBuffers
from .fit.objective import FrameTerm


class FlatStartFit(Fit):
    """In this fit, a frame with a large object has no smooth background until the pixels' error is small."""

    _early = False
    """This says whether the present round's error is still too large for such a background."""

    def iterate(
        self, iterations: range, errors: Mapping[int, float], *, from_empty_sky: bool = True
    ) -> Iterator[Stage]:
        for iteration in iterations:
            # A tile may be rebuilt in the middle of a round, and must then take up that round's spectrum.
            error = errors[max(start for start in errors if start <= iteration)]
            early = error > self.prior.tuning.flat_start_error
            if early != self._early and any(model.large_object for model in self.models):
                self._early = early
                # These cached properties hold the other spectrum.
                for outdated in "terms", "objective":
                    vars(self).pop(outdated, None)
            yield from super().iterate(range(iteration, iteration + 1), errors, from_empty_sky=from_empty_sky)

    def _term(self, patch: Patch, model: FrameModel, buffers: TermBuffers) -> FrameTerm:
        if self._early and model.large_object:
            model = model.without_background()
        return super()._term(patch, model, buffers)
