"""This module finds the patches of a pilot fit's sky that are bumps of the background.

A real background is not Gaussian. It is calm in most places, and has a few rippled bumps that are highly
significant under its spectrum. A fit takes those for sky, although their negative beams are missing. So each
faint patch of sky is explained twice, with one free amplitude each time: by all its beams, and by the
positive beam alone. Where the latter fits significantly better, the patch's height counts as an error.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ....core.frame import Array
from ....kernels.pyramid import resample
from ....kernels.smooth import blur, dilate
from ....model.frame_model import UNEVEN
from ....model.tuning import TUNING
from ..fit.continuation import Fit

_PATCH_LEVEL = 2
"""Patches are outlined on this level of the pyramid, whose pixels are about as large as a star."""
_MOST_PATCHES = 8
"""Only this many patches are tested, in order of their flux. This bounds the time."""
_POSITIVE, _DISPLACED = slice(1), slice(1, None)


def bump_errors(fit: Fit) -> list[Array] | None:
    """Return the error that bumps give the pixels of each frame, or None if there are no bumps."""
    if not all(
        model.optics.aberrations and not model.filled and model.variances[-1] > UNEVEN * model.variances[1]
        for model in fit.models
    ):
        return None
    sky = fit.sky()
    solved = [term.noise.solve(term.residual(sky)) for term in fit.terms]
    least = TUNING.flaw_significance**2
    bumps = [each for each in _suspects(fit, sky, solved) if _gain_without_beams(fit, each, solved) > least]
    if not bumps:
        return None
    # The penalty has left a bump's skirts out of the sky, so its outline is widened.
    heights = resample(
        blur(dilate(dilate(resample(np.sum(bumps, axis=0), 0, _PATCH_LEVEL))), 1), _PATCH_LEVEL, 0
    )
    return [term.operator.apply(heights, term.box, _POSITIVE) for term in fit.terms]


def _suspects(fit: Fit, sky: Array, solved: list[Array]) -> Iterator[Array]:
    """Yield the patches of sky that a real background could make, and whose negative beams seem too weak.

    `solved` is C⁻¹r for each frame's residual r and noise covariance C.
    """
    # The positive part is taken off the adjoint, which leaves the pull of the negative beams on each pixel.
    pull = np.zeros_like(sky)
    for term, own in zip(fit.terms, solved, strict=True):
        term.operator.add_adjoint(own, term.box, pull)
        pull[term.box.slices] -= term.operator.beams[0].weight * own
    means, pulls = (resample(each, 0, _PATCH_LEVEL) for each in (sky, sky * pull))
    labels = _connected(means > TUNING.bump_contour)
    fluxes, pulls = (np.bincount(labels.ravel(), each.ravel()) for each in (means, pulls))
    suspect = pulls < 0
    suspect[0] = False
    highest = TUNING.strongest_background / fit.terms[0].operator.beams[0].weight
    suspect[labels[means > highest]] = False
    for label in sorted(np.flatnonzero(suspect).tolist(), key=lambda k: -fluxes[k])[:_MOST_PATCHES]:
        yield sky * (resample((labels == label).astype(sky.dtype), _PATCH_LEVEL, 0) > 0)


def _gain_without_beams(fit: Fit, patch: Array, solved: list[Array]) -> float:
    """Return the amount by which χ² is lower if a patch of sky has only its positive beam."""
    normal, gradient = np.zeros((2, 2)), np.zeros(2)
    for term, own in zip(fit.terms, solved, strict=True):
        parts = [term.operator.apply(patch, term.box, beams) for beams in (_POSITIVE, _DISPLACED)]
        normal += [[np.vdot(weighted, part) for part in parts] for weighted in map(term.noise.solve, parts)]
        gradient += [np.vdot(own, part) for part in parts]
    if not normal[0, 0] > 0:
        return 0.0
    # This puts the patch back into the residual.
    gradient += normal.sum(axis=1)
    return float(max(gradient[0], 0) ** 2 / normal[0, 0] - gradient.sum() ** 2 / normal.sum())


def _connected(mask: Array) -> Array:
    """Return a positive label for each connected part of a mask, and 0 elsewhere.

    SciPy's `ndimage.label` does the same, but loading it would cost a single frame a tenth of its time.
    """
    labels = (np.cumsum(mask).reshape(mask.shape) * mask).astype(np.float32)
    while True:
        spread = dilate(labels) * mask
        if np.array_equal(spread, labels):
            return labels.astype(int)
        labels = spread
