"""Building the joint method from pilot fits, which see bounded windows and so do not depend on the tiles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...core.box import Box, Shape, depth
from ...core.frame import Frame
from ...measure.constants import CONSTANTS
from ...measure.scales import CELL
from ...options.settings import Settings
from ..base import ParallelMap
from .diagnosis import notes_on, warnings_on
from .fit import FINAL_ROUNDS
from .frames import FrameModel
from .likelihood import information
from .matching import match_frames
from .optics import Optics
from .pilot import margin_for, run_pilot
from .prior import Prior
from .solver import Joint
from .state import LEVELS, State

_FRAMES_IN_A_PILOT = 6
"""This bounds a pilot's memory."""


def build(frames: Sequence[Frame], shape: Shape, settings: Settings, parallel_map: ParallelMap) -> Joint:
    optics, groups = match_frames(frames, parallel_map), _groups(frames)
    alone = len(groups) == 1 and frames[0].box == Box.of(shape)
    pilot = partial(run_pilot, settings=settings, keep=alone)
    outcomes = parallel_map(pilot, [[(frames[k], optics[k]) for k in group] for group in groups])

    unit, slots = float(np.median([outcome.unit for outcome in outcomes])), _slots(frames)
    found = {
        number: _in_unit(model, outcome.unit / unit)._replace(slot=slots[number])
        for group, outcome in zip(groups, outcomes, strict=True)
        for number, model in zip(group, outcome.models, strict=True)
    }
    models = dict(sorted(found.items()))
    if len({frame.box for frame in frames}) > 1:
        models = _without_stray_aberrations(models, optics, settings)
    typical = np.median([information(model) for model in models.values()], axis=0)
    typical *= depth([frame.box for frame in frames], np.median)
    prior, start = _typical_prior([outcome.prior for outcome in outcomes]), outcomes[0].start
    method = Joint(
        models=models,
        unit=unit,
        prior=prior,
        information=tuple(typical.tolist()),
        slots=max(slots) + 1,
        iterations=settings.iterations
        or (CONSTANTS.rounds if start is None else FINAL_ROUNDS) * CONSTANTS.period,
        dtype=settings.dtype,
        margin=margin_for(optics),
        despike=settings.despike is not False,
        warnings=tuple(warnings_on(frames, models, outcomes)),
        notes=tuple(notes_on(frames, models, unit, prior)),
    )
    if start is None:
        return method
    blank = State.unpacked(method.blank(start[0].shape), method.slots)
    start = [each.astype(method.dtype) for each in start]
    state = blank._replace(coefficients=start[:LEVELS], ahead=start[LEVELS:]).packed()
    return replace(method, start=state, earlier=(CONSTANTS.rounds - FINAL_ROUNDS) * CONSTANTS.period)


def _typical_prior(priors: Sequence[Prior]) -> Prior:
    return priors[0]._replace(
        null_widths=tuple(np.median([prior.null_widths for prior in priors], axis=0).tolist()),
        usual_contrast=float(np.median([prior.usual_contrast for prior in priors])),
    )


def _without_stray_aberrations(
    models: dict[int, FrameModel], ideal: Sequence[Optics], settings: Settings
) -> dict[int, FrameModel]:
    """Aberrations are the telescope's. Where most pointings show none, the others are misled."""
    stray = [number for number, model in models.items() if model.optics != ideal[number]]
    if len(stray) >= len(models) / 2:
        return models
    error = CONSTANTS.first_beam_error if settings.beam_error is None else settings.beam_error
    return models | {k: models[k]._replace(optics=ideal[k], beam_error=error) for k in stray}


def _groups(frames: Sequence[Frame]) -> list[list[int]]:
    """The numbers of frames that show the same sky, a few at a time."""
    alike: dict[Box, list[int]] = {}
    for number, frame in enumerate(frames):
        alike.setdefault(frame.box, []).append(number)
    step = _FRAMES_IN_A_PILOT
    return [numbers[at : at + step] for numbers in alike.values() for at in range(0, len(numbers), step)]


def _slots(frames: Sequence[Frame]) -> list[int]:
    """A greedy colouring, in which frames that share a cell differ."""
    top, bottom, left, right = np.array([frame.box.aligned(CELL) for frame in frames]).T
    slots = np.zeros(len(frames), int)
    for k in range(1, len(frames)):
        touching = (
            (top[:k] < bottom[k]) & (bottom[:k] > top[k]) & (left[:k] < right[k]) & (right[:k] > left[k])
        )
        slots[k] = np.argmin(np.append(np.bincount(slots[:k][touching]), 0) > 0)
    return slots.tolist()


def _in_unit(model: FrameModel, factor: float) -> FrameModel:
    noise, residual = ([factor**2 * v for v in each] for each in (model.variances, model.residual_variances))
    return model._replace(variances=tuple(noise), residual_variances=tuple(residual))
