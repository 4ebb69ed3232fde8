"""What the user should know of the frames' models, in words."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ...core.frame import Frame
from ...core.problems import Problem, doubtful, note
from ...measure.scales import LEVELS, SMOOTH_LEVEL, band_variances, component_information
from ...measure.tuning import Tuning
from .frames import UNEVEN, FrameModel
from .pilot import Outcome
from .prior import Prior

_WEAKEST_BEAM = 0.5
"""Real beams are within a third of their weight."""
_FWHM = 2.355
_PEAK = 9 / 16
"""Of a component whose coefficient is 1."""


def warnings_on(
    frames: Sequence[Frame],
    models: Mapping[int, FrameModel],
    outcomes: Sequence[Outcome],
    iterations: int,
    rounds: int,
    tuning: Tuning,
) -> Iterator[Problem]:
    needed = (rounds + 1) * tuning.period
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
        if bands[SMOOTH_LEVEL] > tuning.strongest_background**2 * bands[1]:
            yield doubtful(
                "large-object",
                "its background is far more uneven than real ones, so it may be a large object "
                "that the sky lacks",
                "look at BACKGROUND, and if so give --background 0",
                file=frame.name,
            )
    if all(outcome.empty for outcome in outcomes):
        part = "" if outcomes[0].window == frames[0].box else " in the part that was examined"
        yield doubtful(
            "empty-sky",
            f"the fit explains the data no better than an empty sky{part}; "
            "either there is no source, or the throw is wrong",
            file=frames[0].name,
        )


def notes_on(
    frames: Sequence[Frame], models: Mapping[int, FrameModel], unit: float, prior: Prior
) -> Iterator[Problem]:
    number = max(models, key=lambda k: models[k].variances[-2] / models[k].variances[1])
    yield from _blind_scales(frames[number], models[number], unit, prior)
    if shown := sum(model.surface is not None for model in models.values()):
        cause = f"the overlaps told background from sky in {shown} of {len(models)} frames"
        yield note("overlaps-used", cause, frames=shown)
    if striped := [model.stripes.rms() for model in models.values() if model.stripes]:
        kinds = ", ".join(dict.fromkeys(kind for each in striped for kind in each))
        which = f" from {len(striped)} of {len(models)} frames" if len(models) > 1 else ""
        yield note("stripes", f"removed stripes ({kinds}){which}", frames=len(striped))
    moved = max(math.hypot(*model.optics.offset) for model in models.values())
    scaled = max(abs(model.optics.gain - 1) for model in models.values())
    if moved or scaled:
        cause = f"matched the frames, which were off by up to {moved:.2f} px and {scaled:.1%} in flux"
        yield note("frames-matched", cause, offset=float(moved), gain=float(scaled))


def _blind_scales(frame: Frame, model: FrameModel, unit: float, prior: Prior) -> Iterator[Problem]:
    """The faintest emission that stands out from an uneven background, at its finest and widest scales."""
    variances = np.array(model.variances)
    if not (uneven := np.flatnonzero(variances > UNEVEN * variances[1])).size:
        return
    information = component_information(model.variances, frame.pattern.beams)
    (narrow, finest), (wide, widest) = (
        (_FWHM * 2**level / 2, unit * prior.threshold(level) * _PEAK / math.sqrt(information[level]))
        for level in (min(int(uneven[0]), LEVELS - 2), LEVELS - 1)
    )
    yield note(
        "uneven-background",
        f"uneven background: emission cannot be told from it, and is left out of the sky, below about "
        f"{finest:.2g} a pixel at a width of {narrow:.0f} px and {widest:.2g} at {wide:.0f} px",
        "if the background is known to be flat, give its level with --background",
        widths=[narrow, wide],
        limits=[float(finest), float(widest)],
    )
