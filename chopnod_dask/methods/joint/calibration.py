"""Measuring how the negative beams differ from the source.

A trial that distrusts their detail takes the sky from the positive beam. What it leaves unexplained in the
negative ones is regressed on the changes that a shift, a gain and a blur would make, and the two steps
alternate. Only pixels that a bright negative beam dominates take part: elsewhere the fit's own smoothing,
and the noise that it has absorbed, would pass for flaws.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.frame import Array
from ...kernels.smooth import blur
from ...measure.sample import cells
from ..base import Patch
from .optics import Flaw, Operator, Optics
from .prior import Prior, penalty
from .trial import SLACK, Trial

_WARY = Prior(smoothing=0.5, detail_error=0.3)
_ROUNDS = 8
_SIGNIFICANT = 4.0
_FAINT = 15.0
"""The power of a beam's detail, over the noise's variance, at which it starts to count."""

# Each in the order of a Flaw's fields.
_PERFECT = np.array(Flaw())
_NUDGES = np.array([0.05, 0.05, 0.02, 0.05, 0.05])
_LARGEST_STEP = np.array([1.5, 1.5, 0.3, 2.0, 2.0])
_LEAST = np.array([1 - SLACK, 1 - SLACK, 0.1, -1.0, -1.0])
_MOST = np.array([SLACK - 1, SLACK - 1, 1.6, 5.0, 5.0])
_EXPECTED = np.array([1.0, 1.0, 0.15, 1.0, 1.0])
"""The spread of real beams, toward which a poor measurement is drawn."""
_SYSTEMATIC = np.array([0.025, 0.025, 0.012, 0.06, 0.06])
"""The scatter of the measurement on simulated, perfect beams."""


class Measured(NamedTuple):
    """A row for each beam after the first."""

    flaws: Array
    errors: Array
    unexplained: float
    """The share of the negative beams' detail that these flaws do not account for."""

    @property
    def flawed(self) -> bool:
        return bool((np.abs(self.flaws - _PERFECT) > _SIGNIFICANT * np.hypot(self.errors, _SYSTEMATIC)).any())

    @property
    def precise(self) -> bool:
        """Whether the usual flaws of a telescope would have shown."""
        return bool((self.errors < _EXPECTED / 10).all())

    @property
    def weakest(self) -> float:
        return float(self.flaws[:, Flaw._fields.index("gain")].min())

    def applied_to(self, optics: Optics) -> Optics:
        return _with_flaws(optics, self.flaws)


def calibrate(trial: Trial) -> tuple[list[Measured], Trial]:
    """Each frame's beams, and the trial in which they were measured."""
    fit = trial.afresh(prior=_WARY, iterations=160).advance(80)
    for _ in range(_ROUNDS):
        measured = [_refine(fit, patch) for patch in fit.block.patches]
        fit.advance(20, optics=tuple(map(Measured.applied_to, measured, fit.method.optics)))
    # In a small frame, sources at the edge can lead the trial astray. Then ideal beams do better.
    flawed = any(beams.flawed for beams in measured)
    if flawed and _cost(trial) < 0.99 * _cost(trial.afresh(optics=fit.method.optics)):
        measured = [beams._replace(flaws=np.broadcast_to(_PERFECT, beams.flaws.shape)) for beams in measured]
    return measured, fit


def _cost(trial: Trial) -> float:
    fit = trial.afresh(iterations=200).advance(200)
    return penalty(fit.sky) + fit.total_surprise


def _with_flaws(optics: Optics, flaws: Array) -> Optics:
    return optics._replace(flaws=tuple(Flaw(*flaw) for flaw in flaws.round(3).tolist()))


def _detail(image: Array) -> Array:
    """Neither single pixels, which are mostly noise, nor the background."""
    image = blur(image, 1)
    return image - blur(image, 2, 4, 8)


def _refine(trial: Trial, patch: Patch) -> Measured:
    """One step of robust Gauss–Newton."""
    flaws, sky = np.array(trial.method.optics[patch.number].flaws), trial.sky
    model, (data, variance) = trial.method.operator(patch), patch.planes
    residual = _detail(np.where(np.isfinite(variance), data - model.apply(sky, patch.box), 0))
    power = blur(_detail(sky) ** 2, 1, 2)
    # A beam whose source is off the frame fits itself, whatever its flaws, so it only disturbs.
    anchored = power * (blur(trial.covered.astype(np.float32), 1, 2, 4) > 0.97)
    beams = model.doubt(anchored, patch.box) / variance
    own = (power[patch.box.slices] + 4 * model.doubt(power - anchored, patch.box)) / variance
    scatter = 0.1 + 0.002 * beams + blur(residual**2 / variance, 1, 2, 4)
    dominance = beams / (beams + 4 * own + _FAINT)
    root_weights = dominance / np.sqrt(variance * scatter)
    shares = np.minimum(residual**2 / variance / (beams + _FAINT), 1)
    unexplained = float(np.sqrt(np.average(shares, weights=dominance**2))) if dominance.any() else 0.0

    design = np.array([cells(change * root_weights, 16) for change in _derivatives(trial, patch)], np.float64)
    misses, flat = cells(residual * root_weights, 16), design.reshape(len(design), -1)
    pull = np.tile(_EXPECTED, len(flaws)) ** -2.0
    inverse = np.linalg.inv(flat @ flat.T + np.diag(pull))
    step = inverse @ (flat @ misses.ravel() - pull * (flaws - _PERFECT).ravel())
    # Neighbouring residuals are alike, so the errors come from the scatter between cells.
    scores = np.einsum("pck,ck->pc", design, misses)
    errors = np.sqrt(np.diag(inverse @ scores @ scores.T @ inverse + inverse))
    moved = flaws + np.clip(step.reshape(flaws.shape), -_LARGEST_STEP, _LARGEST_STEP)
    return Measured(np.clip(moved, _LEAST, _MOST), errors.reshape(flaws.shape), unexplained)


def _derivatives(trial: Trial, patch: Patch) -> list[Array]:
    """Of the predicted frame's detail, by each parameter of each flaw."""
    optics, valid, derivatives = trial.method.optics[patch.number], np.isfinite(patch.planes[1]), []
    for number in range(len(optics.flaws)):
        beam = slice(number + 1, number + 2)
        present = trial.method.operator(patch).apply(trial.sky, patch.box, beam)
        for parameter, nudge in enumerate(_NUDGES.tolist()):
            flaws = np.array(optics.flaws)
            flaws[number, parameter] += nudge
            nudged = Operator(_with_flaws(optics, flaws), trial.method.dtype).apply(
                trial.sky, patch.box, beam
            )
            derivatives.append(_detail(np.where(valid, nudged - present, 0)) / nudge)
    return derivatives
