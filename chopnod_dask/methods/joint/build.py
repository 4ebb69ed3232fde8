"""Building the joint method from pilot fits, which see bounded windows and so do not depend on the tiles."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ...core.box import Box
from ...core.errors import InputError
from ...core.frame import Frame
from ...measure.scales import CELL
from ...measure.tuning import Tuning
from ...options.settings import Settings
from ..base import ParallelMap
from .continuation import rounds_for
from .diagnosis import notes_on, warnings_on
from .frames import FrameModel
from .matching import match_frames
from .method import Joint
from .optics import Optics
from .pilot import margin_for, run_pilot
from .prior import Prior

_MOST_ITERATIONS = 2000
"""Unless the user gives a cap. Few fits need a quarter of these."""
_FRAMES_IN_A_PILOT = 6
"""This bounds a pilot's memory."""
_STRANGE_GAIN = 1.3
"""Calibrations differ by less; a frame that holds f/2 among frames that hold f differs by more."""
_EMPTIEST, _SMALL_SKY = 50, 1024**2
"""The sky that the beams see may be this many times larger than the frames, or else have this many pixels."""


def build(frames: Sequence[Frame], settings: Settings, tuning: Tuning, parallel_map: ParallelMap) -> Joint:
    _check_margin(frames)
    prior = Prior(
        tuning, *(1.0 if each is None else each for each in (settings.smoothing, settings.sparsity))
    )
    optics, groups = match_frames(frames, tuning, parallel_map), _groups(frames)
    _check_gains(frames, optics)
    mosaic = len({frame.box for frame in frames}) > 1
    surfaces = {}
    if mosaic and settings.background is None:
        # Here, since SciPy's import would cost a single frame a tenth of its time.
        from .overlaps import surfaces_from_overlaps

        surfaces = surfaces_from_overlaps(frames, optics, settings, tuning, parallel_map)
    pilot = partial(run_pilot, settings=settings, prior=prior, in_mosaic=mosaic)
    outcomes = parallel_map(
        pilot, [[(frames[k], optics[k], surfaces.get(k)) for k in group] for group in groups]
    )

    unit, slots = float(np.median([outcome.unit for outcome in outcomes])), _slots(frames)
    found = {
        number: _in_unit(model, outcome.unit / unit)._replace(slot=slots[number])
        for group, outcome in zip(groups, outcomes, strict=True)
        for number, model in zip(group, outcome.models, strict=True)
    }
    models = dict(sorted(found.items()))
    if mosaic:
        models = _without_stray_aberrations(models, optics)
    iterations = settings.iterations or _MOST_ITERATIONS
    rounds = rounds_for(max(outcome.height for outcome in outcomes), tuning)
    return Joint(
        models=models,
        unit=unit,
        prior=prior,
        slots=max(slots) + 1,
        iterations=iterations,
        rounds=rounds,
        dtype=settings.dtype,
        margin=margin_for(optics),
        despike=settings.despike is not False,
        problems=(
            *warnings_on(frames, models, outcomes, iterations, rounds, tuning),
            *notes_on(frames, models, unit, prior),
        ),
    )


def _check_margin(frames: Sequence[Frame]) -> None:
    """Refuse a throw so long that nearly all the work would go into sky which only a negative beam sees."""
    longest = max(frames, key=lambda frame: max(frame.pattern.reach))
    sky = longest.box.grown(longest.pattern.reach)
    if sky.area > max(_EMPTIEST * sum({frame.box: frame.box.area for frame in frames}.values()), _SMALL_SKY):
        rows, columns = longest.box.shape
        raise InputError(
            f"a throw of {math.hypot(*longest.pattern.chop):.0f} px puts the negative beams far off its "
            f"{columns} × {rows} px",
            "correct the throw, or give --throw none, with --no-halved if the one beam holds both nods",
            code="bad-throw",
            file=longest.name,
        )


def _check_gains(frames: Sequence[Frame], optics: Sequence[Optics]) -> None:
    """Refuse frames whose flux scales differ so much that their mean, which the sky takes, is nobody's."""
    worst = max(range(len(frames)), key=lambda k: abs(math.log(optics[k].gain or math.inf)))
    gain = optics[worst].gain
    if not 1 / _STRANGE_GAIN <= gain <= _STRANGE_GAIN:
        raise InputError(
            f"its sources are {gain:.2f} times as bright as the frames' mean, so the flux scale is unknown",
            "check its calibration, exposure time and whether it holds f or f/2, or reconstruct it apart; "
            "--no-register averages the frames as they are",
            code="gains-differ",
            file=frames[worst].name,
            gain=gain,
        )


def _without_stray_aberrations(
    models: dict[int, FrameModel], ideal: Sequence[Optics]
) -> dict[int, FrameModel]:
    """Aberrations are the telescope's. Where most pointings show none, the others are misled."""
    stray = [number for number, model in models.items() if model.optics != ideal[number]]
    if len(stray) >= len(models) / 2:
        return models
    return models | {k: models[k]._replace(optics=ideal[k]) for k in stray}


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
