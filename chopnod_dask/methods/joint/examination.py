"""What one pointing's frames say of their noise, background and beams."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.box import Box
from ...core.frame import Frame
from ...kernels.smooth import blur
from ...measure.background import measure_background
from ...measure.sample import brightest, richest_window
from ...options.settings import Settings
from .calibration import calibrate
from .optics import Optics
from .prior import Prior
from .solver import Joint
from .trial import Trial

_DYNAMIC_RANGE = 3e4
"""Data with less noise than this allows are treated as if they had that much."""
_UNEXPLAINED, _FILLED_ERROR, _EMPTY_ERROR = (0.03, 0.09, 0.2), (0.04, 0.15, 0.4), (0.25, 0.55, 0.55)
"""The beam error for each unexplained share. It is the larger because a beam errs alike over many pixels,
while the fit weighs each as independent."""
_EMPTY_SPARSITY = 17.0
_WEAKEST_BEAM = 0.45


class Finding(NamedTuple):
    """What a trial showed of one frame."""

    optics: Optics
    noise: float
    background: float
    beam_error: float
    sparsity: float
    warning: str | None


class Pointing(NamedTuple):
    window: Box
    contrast: float
    findings: list[Finding]


def method_for(findings: Sequence[Finding], prior: Prior, settings: Settings) -> Joint:
    """As trials need it: in single precision, so that --dtype changes no choice."""
    unit = float(np.median([finding.noise for finding in findings if finding.noise] or 1.0))
    return Joint(
        optics=tuple(finding.optics for finding in findings),
        noises=tuple(finding.noise or unit for finding in findings),
        backgrounds=tuple(finding.background for finding in findings),
        unit=unit,
        prior=prior,
        iterations=1,
        dtype="float32",
        despike=settings.despike is not False,
        warnings=tuple(finding.warning for finding in findings if finding.warning),
    )


def examine(frames: Sequence[Frame], settings: Settings, several: bool) -> Pointing:
    """`several` says that the field has more than one throw, so that a ghost of one contradicts the rest."""
    window, findings, backgrounds, contrast = richest_window(frames[0]), [], [], 0.0
    for frame in frames:
        image = frame.read(window)
        background = measure_background(image)
        if settings.background is not None:
            background = background._replace(level=settings.background * frame.scale, certainty=1.0)
        sizes = np.nan_to_num(np.abs(image - background.level))
        peak, noise, warning = float(np.quantile(sizes, 0.9995)), frame.noise, None
        if noise <= peak / _DYNAMIC_RANGE:
            if noise and np.count_nonzero(sizes == sizes.max()) > 8:
                warning = (
                    f"{frame.name}: ±{peak:.3g} drowns all else; if that marks missing data, make it NaN"
                )
            # Such data are simulated, and may be all but empty where they were sampled.
            peak = max(peak, brightest(frame) / 30)
            noise = peak / _DYNAMIC_RANGE
        contrast = max(contrast, peak / noise if noise else 0.0)
        backgrounds.append(background)
        findings.append(Finding(Optics.perfect(frame.pattern), noise, background.level, 0.0, 1.0, warning))
    if settings.beams == "ideal" or not contrast:
        shares = [0.0] * len(frames)
    else:
        trial = Trial.of(method_for(findings, Prior(), settings), frames, window)
        findings, shares = _with_beams(frames, findings, trial, several)
    findings = [
        finding._replace(background=background.level * max(background.certainty, share))
        for finding, background, share in zip(findings, backgrounds, shares, strict=True)
    ]
    return Pointing(window, contrast, findings)


def _with_beams(
    frames: Sequence[Frame], findings: Sequence[Finding], trial: Trial, several: bool
) -> tuple[list[Finding], list[float]]:
    """The findings with each frame's beams, and how far each frame is to be treated as an empty field.

    In an empty field the positive beam alone gives the sky, so distrust of the others is cheap, and it is
    applied unless they are proven exact. In a filled field they are needed, and doubted only for cause.
    """
    measured, trial = calibrate(trial)
    emptiness, results, shares = _emptiness(trial), [], []
    for frame, finding, beams in zip(frames, findings, measured, strict=True):
        share = emptiness if beams.flawed or not (beams.precise or several) else 0.0
        filled, empty = (np.interp(beams.unexplained, _UNEXPLAINED, e) for e in (_FILLED_ERROR, _EMPTY_ERROR))
        error = float(max(filled * beams.flawed, empty * share))
        finding = finding._replace(beam_error=error, sparsity=_EMPTY_SPARSITY**share)
        if beams.flawed and beams.weakest < _WEAKEST_BEAM:
            warning = f"{frame.name}: a negative beam is not where the throw puts it; check the throw"
            finding = finding._replace(warning=warning)
        elif beams.flawed or share:
            finding = finding._replace(optics=beams.applied_to(finding.optics))
        results.append(finding)
        shares.append(share)
    return results, shares


def _emptiness(trial: Trial) -> float:
    """From 0 where much of the sky stands above the noise, to 1 where hardly any does."""
    level = blur(trial.sky, 1, 2)[trial.covered]
    if not level.size:
        return 1.0
    # Observers chop a good part of the frame in order to clear their source. What fills such a frame
    # faintly is more likely an uneven background than sky.
    throw = min(math.hypot(*optics.pattern.chop) for optics in trial.method.optics)
    faint = np.interp(throw / math.sqrt(level.size), (0.17, 0.27), (1, 3))
    return float(np.interp(np.mean(level < faint), (0.5, 0.72), (0, 1)))
