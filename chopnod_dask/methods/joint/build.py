"""This module builds the joint method from pilot fits, and reports what those found.

The frames are first matched in position and gain. In a mosaic, the overlaps then give what they can of each
background. A pilot fit on each pointing measures the rest of each frame's model. It sees a window of bounded
size, so nothing depends on the tiles. The fit itself is in `method.py`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import chain

import numpy as np

from ...core.box import Box
from ...core.errors import InputError
from ...core.frame import Frame
from ...core.problems import Problem, doubtful, note
from ...core.tiling import ParallelMap
from ...imaging.peaks import SIGMA_TO_FWHM
from ...model.frame_model import UNEVEN, FrameModel
from ...model.optics import Optics
from ...model.scales import CELL, LEVELS, SMOOTH_LEVEL, band_variances, component_information
from ...model.surface import Surface
from ...model.tuning import TUNING
from ...options.settings import Settings
from .fit.adaptation import Adaptation, rounds_for
from .fit.prior import LassoPrior
from .method import Joint
from .pilot.matching import match_frames
from .pilot.run import PilotResult, margin_for, run_pilot

_MOST_ITERATIONS = 2000
"""The fit ends after this many iterations unless the user gives a cap. Few need a quarter."""
_FRAMES_IN_A_PILOT = 6
"""A pilot fit takes at most this many frames, which bounds its memory."""
_STRANGE_GAIN = 1.3
"""Calibrations differ by less than this factor, and a frame of f/2 among frames of f by more."""
_EMPTIEST, _SMALL_SKY = 50, 1024**2
"""The sky that the beams see may be this many times larger than the frames, or else have this many pixels."""


def build_joint(frames: Sequence[Frame], settings: Settings, parallel_map: ParallelMap) -> Joint:
    """Measure each frame's model, and return the method that fits the sky under those models."""
    _check_margin(frames)
    smoothing = 1.0 if settings.smoothing is None else settings.smoothing
    sparsity = 1.0 if settings.sparsity is None else settings.sparsity
    prior = LassoPrior(smoothing, sparsity)
    optics = match_frames(frames, parallel_map)
    groups = _groups(frames)
    _check_gains(frames, optics)
    mosaic = len({frame.box for frame in frames}) > 1
    overlaps = None
    if mosaic and settings.background is None:
        # The import is here because loading SciPy would cost a single frame a tenth of its time.
        from .pilot.overlaps import compare_overlaps

        overlaps = compare_overlaps(frames, optics, settings, parallel_map)
    pilot = partial(run_pilot, settings=settings, prior=prior, in_mosaic=mosaic)

    def pilots(surfaces: Mapping[int, Surface]) -> list[PilotResult]:
        tasks = [[(frames[k], optics[k], surfaces.get(k)) for k in group] for group in groups]
        return list(parallel_map(pilot, tasks))

    results = pilots(overlaps.surfaces if overlaps else {})
    if overlaps:
        unfitted = dict(zip(chain(*groups), chain(*(each.plane_powers for each in results)), strict=True))
        if overlaps.show_lost_emission(unfitted):
            results = pilots(overlaps.surfaces | overlaps.rough)

    unit = float(np.median([result.unit for result in results]))
    slots = _slots(frames)
    found = {
        number: _in_unit(model, result.unit / unit)._replace(slot=slots[number])
        for group, result in zip(groups, results, strict=True)
        for number, model in zip(group, result.models, strict=True)
    }
    models = dict(sorted(found.items()))
    if mosaic:
        models = _without_stray_aberrations(models, optics)
    iterations = settings.iterations or _MOST_ITERATIONS
    adaptation = Adaptation.to(models.values())
    rounds = rounds_for(max(result.height for result in results), filled=adaptation.filled)
    return Joint(
        models=models,
        unit=unit,
        prior=prior,
        slots=max(slots) + 1,
        iterations=iterations,
        rounds=rounds,
        adaptation=adaptation,
        dtype=settings.dtype,
        margin=margin_for(optics),
        despike=settings.despike is not False,
        problems=(
            *_warnings(frames, models, results, iterations, rounds),
            *_notes(frames, models, unit, prior),
        ),
    )


def _check_margin(frames: Sequence[Frame]) -> None:
    """Refuse a throw so long that nearly all the work would go into sky which only a negative beam sees."""
    longest = max(frames, key=lambda frame: max(frame.pattern.reach))
    sky = longest.box.grown(longest.pattern.reach)
    if sky.area > max(_EMPTIEST * sum({frame.box: frame.box.area for frame in frames}.values()), _SMALL_SKY):
        rows, columns = (side * longest.binning for side in longest.box.shape)
        throw = math.hypot(*longest.pattern.reach) * longest.binning
        raise InputError(
            f"its throw and nod put beams {throw:.0f} px from their source, "
            f"far off its {columns} × {rows} px",
            "correct them; or give --throw none --no-halved for a chop and a parallel nod that long",
            code="bad-throw",
            file=longest.name,
            options={"throw": "none", "halved": "no"},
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
    """Return the models with ideal beams, unless at least half of them show aberrations.

    Aberrations belong to the telescope, so where most pointings show none, the others were misled.
    """
    stray = [number for number, model in models.items() if model.optics != ideal[number]]
    if len(stray) >= len(models) / 2:
        return models
    return models | {k: models[k]._replace(optics=ideal[k]) for k in stray}


def _groups(frames: Sequence[Frame]) -> list[list[int]]:
    """Return the numbers of the frames for each pilot fit, which takes a few that show the same sky."""
    alike: dict[Box, list[int]] = {}
    for number, frame in enumerate(frames):
        alike.setdefault(frame.box, []).append(number)
    step = _FRAMES_IN_A_PILOT
    return [numbers[at : at + step] for numbers in alike.values() for at in range(0, len(numbers), step)]


def _slots(frames: Sequence[Frame]) -> list[int]:
    """Return the plane of the state in which each frame keeps its weights.

    This is a greedy colouring, in which frames that share a cell get different planes.
    """
    top, bottom, left, right = np.array([frame.box.aligned(CELL) for frame in frames]).T
    slots = np.zeros(len(frames), int)
    for k in range(1, len(frames)):
        touching = (
            (top[:k] < bottom[k]) & (bottom[:k] > top[k]) & (left[:k] < right[k]) & (right[:k] > left[k])
        )
        slots[k] = np.argmin(np.append(np.bincount(slots[:k][touching]), 0) > 0)
    return slots.tolist()


def _in_unit(model: FrameModel, factor: float) -> FrameModel:
    """Return the model with its variances in a unit that is smaller by the factor."""
    noise, residual = ([factor**2 * v for v in each] for each in (model.variances, model.residual_variances))
    return model._replace(variances=tuple(noise), residual_variances=tuple(residual))


_WEAKEST_BEAM = 0.5
"""A beam with a lower gain counts as missing. Real beams are within a third of their weight."""
_FAR_MORE = 2
"""A background is warned of if it has this many times the amplitude of the strongest real one."""
_PEAK = 9 / 16
"""A component whose coefficient is 1 has this peak, which is the B-spline's 3/4 along each axis."""


def _warnings(
    frames: Sequence[Frame],
    models: Mapping[int, FrameModel],
    results: Sequence[PilotResult],
    iterations: int,
    rounds: int,
) -> Iterator[Problem]:
    """Yield the warnings that the pilot fits give reason for."""
    needed = (rounds + 1) * TUNING.period
    if iterations < needed:
        yield doubtful(
            "too-few-iterations",
            f"--iterations {iterations} cuts short the estimation of the weights, which takes {needed}, "
            "so ghosts and streaks may remain",
            "leave it out",
            file=frames[0].name,
            needed=needed,
        )
    for frame, model in zip(frames, models.values(), strict=True):
        if any(each.gain < _WEAKEST_BEAM for each in model.optics.aberrations):
            cause = "a negative beam is not where the throw puts it"
            yield doubtful("beam-missing", cause, "check the throw", file=frame.name)
        bands = band_variances(model.variances)
        if bands[SMOOTH_LEVEL] > (_FAR_MORE * TUNING.strongest_background) ** 2 * bands[1]:
            yield doubtful(
                "large-object",
                "its background is far more uneven than real ones, so it may be a large object "
                "that the sky lacks",
                "look at BACKGROUND, and if so give --background 0",
                file=frame.name,
            )
    if all(result.empty for result in results):
        part = "" if results[0].window == frames[0].box else " in the part that was examined"
        yield doubtful(
            "empty-sky",
            f"the fit explains the data no better than an empty sky{part}; "
            "either there is no source, or the throw is wrong",
            file=frames[0].name,
        )


def _notes(
    frames: Sequence[Frame], models: Mapping[int, FrameModel], unit: float, prior: LassoPrior
) -> Iterator[Problem]:
    """Yield notes on what the frames' models have corrected, and on what they cannot tell."""
    number = max(models, key=lambda k: models[k].variances[-2] / models[k].variances[1])
    yield from _blind_scales(frames[number], models[number], unit, prior)
    shown = sum(model.surface is not None for model in models.values())
    if shown:
        cause = f"the overlaps told background from sky in {shown} of {len(models)} frames"
        yield note("overlaps-used", cause, frames=shown)
    striped = [model.stripes.rms() for model in models.values() if model.stripes and model.stripes.rms()]
    if striped:
        kinds = ", ".join(dict.fromkeys(kind for each in striped for kind in each))
        which = f" from {len(striped)} of {len(models)} frames" if len(models) > 1 else ""
        yield note("stripes", f"removed stripes ({kinds}){which}", frames=len(striped))
    moved = max(math.hypot(*model.optics.offset) * frames[k].binning for k, model in models.items())
    scaled = max(abs(model.optics.gain - 1) for model in models.values())
    if moved or scaled:
        cause = f"matched the frames, which were off by up to {moved:.2f} px and {scaled:.1%} in flux"
        yield note("frames-matched", cause, offset=float(moved), gain=float(scaled))


def _blind_scales(frame: Frame, model: FrameModel, unit: float, prior: LassoPrior) -> Iterator[Problem]:
    """Yield a note of the faintest emission that stands out from an uneven background."""
    variances = np.array(model.variances)
    uneven = np.flatnonzero(variances > UNEVEN * variances[1])
    if not uneven.size:
        return
    information = component_information(model.variances, frame.pattern.beams)
    levels = min(int(uneven[0]), LEVELS - 2), LEVELS - 1
    narrow, wide = (SIGMA_TO_FWHM * 2**level / 2 * frame.binning for level in levels)
    finest, widest = (
        unit * prior.threshold(level) * _PEAK / math.sqrt(information[level]) for level in levels
    )
    yield note(
        "uneven-background",
        f"uneven background: emission cannot be told from it, and is left out of the sky, below about "
        f"{finest:.2g} a pixel at a width of {narrow:.0f} px and {widest:.2g} at {wide:.0f} px",
        "if the background is known to be flat, give its level with --background",
        widths=[narrow, wide],
        limits=[float(finest), float(widest)],
    )
