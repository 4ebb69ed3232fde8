"""Choosing the strength of the smoothing and the stopping point, on trials."""

from __future__ import annotations

import numpy as np

from ...kernels.smooth import blur
from .solver import WARM_UP
from .trial import Trial

_FACTORS = 0.4, 1.0, 2.5
_LIMITS = 0.7, 1.6
"""Predicting pixels rewards fine detail and fitted noise, more than photometry would."""
_HELD_BACK = 0.1
_FEWEST, _MOST, _STRIDE = 300, 1200, 100
_SETTLED = 0.02


def choose_smoothing(trial: Trial) -> float:
    """The strength with which the other pixels best predict a fixed random tenth of them."""
    rows, columns = trial.block.box.shape
    # In pairs along both axes, since resampled noise would let a single pixel's neighbours betray it.
    squares = np.random.default_rng(0).random((rows // 2 + 1, columns // 2 + 1)) < _HELD_BACK
    held_back = np.kron(squares, np.ones((2, 2), bool))[:rows, :columns]
    start = trial.afresh(held_back=held_back, iterations=WARM_UP).advance(100)
    losses = []
    for factor in _FACTORS:
        fit = start.branch().advance(60, prior=trial.method.prior._replace(smoothing=factor))
        losses.append(sum(fit.surprise(p)[held_back[p.box.slices]].sum() for p in trial.block.patches))
    bend, slope, _ = np.polyfit(np.log(_FACTORS), losses, 2)
    if bend <= 1e-9 * max(losses):
        return float(np.clip(_FACTORS[int(np.argmin(losses))], *_LIMITS)) if np.ptp(losses) else 1.0
    return round(float(np.exp(np.clip(-slope / (2 * bend), *np.log(_LIMITS)))), 1)


def choose_iterations(trial: Trial) -> int:
    """When the smoothed sky and the misfit have both stopped moving. Wide, smooth skies take the longest."""
    fit, field = trial.afresh(iterations=_MOST).advance(_FEWEST - 2 * _STRIDE), trial.covered
    last_sky, last_misfit = None, np.inf
    while fit.done < _MOST and field.any():
        sky = blur(fit.advance(_STRIDE).sky, 1, 2)[field]
        misfit = fit.total_surprise
        still = last_sky is not None and np.std(sky - last_sky) <= _SETTLED * np.std(sky)
        if still and last_misfit - misfit <= _SETTLED * misfit:
            break
        last_sky, last_misfit = sky, misfit
    # Fewer would shorten the warm-up.
    return max(fit.done, 2 * WARM_UP)
