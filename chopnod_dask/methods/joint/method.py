"""Every choice of the joint method, made on bounded windows of the data and so whatever the tiles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...core.box import Box
from ...core.frame import Frame
from ...measure.sample import WINDOW
from ...options.declaration import given
from ...options.settings import Settings
from ..base import ParallelMap
from .examination import Pointing, examine, method_for
from .optics import Optics
from .prior import Prior
from .solver import Joint
from .trial import Trial
from .tuning import choose_iterations, choose_smoothing

_FRAMES_IN_A_TRIAL, _MOST_NEIGHBOURS = 6, 30


def build(frames: Sequence[Frame], settings: Settings, parallel_map: ParallelMap) -> Joint:
    groups = _groups(frames)
    members = [[frames[k] for k in group] for group in groups]
    several = len({frame.pattern for frame in frames}) > 1
    pointings: list[Pointing] = parallel_map(partial(examine, settings=settings, several=several), members)
    by_number = {
        number: finding
        for group, pointing in zip(groups, pointings, strict=True)
        for number, finding in zip(group, pointing.findings, strict=True)
    }
    findings = [by_number[number] for number in range(len(frames))]
    # Flaws are the telescope's. Where only a stray pointing of many shows any, its edges misled it.
    if (
        len(pointings) > 4
        and sum(any(f.beam_error for f in pointing.findings) for pointing in pointings) < len(pointings) / 4
    ):
        findings = [f._replace(optics=Optics.perfect(f.optics.pattern), warning=None) for f in findings]
    measured = Prior(
        sparsity=round(float(np.median([finding.sparsity for finding in findings])), 1),
        beam_error=round(float(np.median([finding.beam_error for finding in findings])), 2),
    )
    prior = measured._replace(**{k: v for k, v in given(settings).items() if k in Prior._fields})
    window, numbers = _neighbourhood(frames, max(pointings, key=lambda pointing: pointing.contrast).window)
    tune = partial(_tune, method_for([findings[k] for k in numbers], prior, settings), window, settings)
    ((prior, iterations),) = parallel_map(tune, [[frames[k] for k in numbers]])
    return replace(method_for(findings, prior, settings), iterations=iterations, dtype=settings.dtype)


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


def _tune(method: Joint, window: Box, settings: Settings, frames: Sequence[Frame]) -> tuple[Prior, int]:
    trial = Trial.of(method, frames, window)
    if settings.smoothing is None:
        trial = trial.afresh(prior=method.prior._replace(smoothing=choose_smoothing(trial)))
    return trial.method.prior, settings.iterations or choose_iterations(trial)
