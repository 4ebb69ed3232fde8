"""Every choice of the joint method, made on bounded windows of the data and so whatever the tiles."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.box import Box
from ...core.frame import Frame
from ...core.options import given
from ...core.settings import Settings
from ...kernels.smooth import blur
from ...measure.background import measure_background
from ...measure.sample import WINDOW, richest_window
from ..base import ParallelMap
from .calibration import calibrate
from .optics import Optics
from .prior import Prior
from .solver import Joint
from .trial import Trial
from .tuning import choose_iterations, choose_smoothing

_FRAMES_IN_A_TRIAL, _MOST_NEIGHBOURS = 6, 30
_DYNAMIC_RANGE = 3e4
"""Data with less noise than this allows are treated as if they had that much."""
_UNEXPLAINED, _FILLED_ERROR, _EMPTY_ERROR = (0.03, 0.09, 0.2), (0.04, 0.15, 0.4), (0.25, 0.55, 0.55)
"""The beam error for each unexplained share. It is the larger because a beam errs alike over many pixels,
while the fit weighs each as independent."""
_EMPTY_SPARSITY = 17.0
_WEAKEST_BEAM = 0.45


class _Finding(NamedTuple):
    """What a trial showed of one frame."""

    optics: Optics
    noise: float
    background: float
    beam_error: float
    sparsity: float
    warning: str | None


class _Pointing(NamedTuple):
    window: Box
    contrast: float
    findings: list[_Finding]


def build(frames: Sequence[Frame], settings: Settings, parallel_map: ParallelMap) -> Joint:
    groups = _groups(frames)
    members = [[frames[k] for k in group] for group in groups]
    several = len({frame.pattern for frame in frames}) > 1
    pointings: list[_Pointing] = parallel_map(partial(_examine, settings=settings, several=several), members)
    by_number = {
        number: finding
        for group, pointing in zip(groups, pointings, strict=True)
        for number, finding in zip(group, pointing.findings, strict=True)
    }
    findings = [by_number[number] for number in range(len(frames))]
    # Flaws are the telescope's. Where only a stray pointing of many shows any, its edges misled it.
    if sum(any(f.beam_error for f in pointing.findings) for pointing in pointings) < len(pointings) / 4:
        findings = [f._replace(optics=Optics.perfect(f.optics.pattern), warning=None) for f in findings]
    measured = Prior(
        sparsity=round(float(np.median([finding.sparsity for finding in findings])), 1),
        beam_error=round(float(np.median([finding.beam_error for finding in findings])), 2),
    )
    prior = measured._replace(**{k: v for k, v in given(settings).items() if k in Prior._fields})
    window, numbers = _neighbourhood(frames, max(pointings, key=lambda pointing: pointing.contrast).window)
    tune = partial(_tune, _joint([findings[k] for k in numbers], prior, settings), window, settings)
    ((prior, iterations),) = parallel_map(tune, [[frames[k] for k in numbers]])
    return replace(_joint(findings, prior, settings), iterations=iterations, dtype=settings.dtype)


def _groups(frames: Sequence[Frame]) -> list[list[int]]:
    """The numbers of frames that show the same sky, a few at a time."""
    alike: dict[Box, list[int]] = {}
    for number, frame in enumerate(frames):
        alike.setdefault(frame.box, []).append(number)
    step = _FRAMES_IN_A_TRIAL
    return [numbers[at : at + step] for numbers in alike.values() for at in range(0, len(numbers), step)]


def _neighbourhood(frames: Sequence[Frame], window: Box) -> tuple[Box, list[int]]:
    """The window, widened if it is one small pointing of a mosaic, and the frames that fill it best."""
    rows, columns = (max(WINDOW - side, 0) // 2 for side in window.shape)
    wide = window.grown((rows, columns))
    parts = [frame.box.overlap(wide) for frame in frames]
    order = sorted(range(len(frames)), key=lambda k: (-parts[k].overlap(window).area, -parts[k].area))
    room = np.cumsum([parts[k].area for k in order]) <= _FRAMES_IN_A_TRIAL * wide.area
    numbers = [k for k, fits in zip(order[:_MOST_NEIGHBOURS], room, strict=False) if fits and parts[k].area]
    top, bottom, left, right = zip(*(parts[k] for k in numbers), strict=True)
    return Box(min(top), max(bottom), min(left), max(right)), numbers


def _joint(findings: Sequence[_Finding], prior: Prior, settings: Settings) -> Joint:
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


def _examine(frames: Sequence[Frame], settings: Settings, several: bool) -> _Pointing:
    """`several` says that the field has more than one throw, so that a ghost of one contradicts the rest."""
    window, findings, backgrounds, contrast = richest_window(frames[0]), [], [], 0.0
    for frame in frames:
        image = frame.read(window)
        background = measure_background(image)
        if settings.background is not None:
            background = background._replace(level=settings.background * frame.scale, certainty=1.0)
        peak = float(np.quantile(np.nan_to_num(np.abs(image - background.level)), 0.9995))
        noise = max(frame.noise, peak / _DYNAMIC_RANGE)
        contrast = max(contrast, peak / noise if noise else 0.0)
        backgrounds.append(background)
        findings.append(_Finding(Optics.perfect(frame.pattern), noise, background.level, 0.0, 1.0, None))
    if settings.beams == "ideal" or not contrast:
        shares = [0.0] * len(frames)
    else:
        trial = Trial.of(_joint(findings, Prior(), settings), frames, window)
        findings, shares = _with_beams(frames, findings, trial, several)
    findings = [
        finding._replace(background=background.level * max(background.certainty, share))
        for finding, background, share in zip(findings, backgrounds, shares, strict=True)
    ]
    return _Pointing(window, contrast, findings)


def _with_beams(
    frames: Sequence[Frame], findings: Sequence[_Finding], trial: Trial, several: bool
) -> tuple[list[_Finding], list[float]]:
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


def _tune(method: Joint, window: Box, settings: Settings, frames: Sequence[Frame]) -> tuple[Prior, int]:
    trial = Trial.of(method, frames, window)
    if settings.smoothing is None:
        trial = trial.afresh(prior=method.prior._replace(smoothing=choose_smoothing(trial)))
    return trial.method.prior, settings.iterations or choose_iterations(trial)
