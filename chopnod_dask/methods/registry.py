"""This module turns the user's settings into a method with every parameter settled."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from ..core.box import Box, Shape
from ..core.errors import InputError
from ..core.frame import Frame, Unchopped
from ..core.problems import doubtful
from ..core.tiling import ParallelMap
from ..options.settings import Settings
from .base import Method, StagedMethod
from .paper.bilinear import Separately
from .paper.fourier import Fourier
from .paper.framelet import Framelet
from .paper.projected import ConjugateGradients, Landweber, Lavrentiev

FindMinimum = Callable[[Sequence[Frame], Method], int]
"""A function that runs a method, and returns the iteration of its misfit's first minimum.

Without a minimum, it returns the last iteration but one.
"""

_PAPER: dict[str, Callable[[Sequence[Frame], Settings], StagedMethod]] = {
    "landweber": Landweber,
    "lavrentiev": Lavrentiev,
    "cg": ConjugateGradients,
    "fourier": Fourier,
    "framelet": Framelet,
}
_MOST_ITERATIONS = 500
"""Under --stop residual, no more iterations are run, unless --iterations gives the limit."""


def build_method(
    frames: Sequence[Frame],
    shape: Shape,
    settings: Settings,
    parallel_map: ParallelMap,
    find_minimum: FindMinimum,
) -> Method:
    """Return the method that the settings ask for, set up for these frames on a grid of this shape."""
    if settings.method == "joint":
        from .joint.build import build_joint

        return build_joint(frames, settings, parallel_map)
    for frame in frames:
        if frame.box != Box.of(shape):
            raise InputError(
                f"{frame.name}: only --method joint makes a mosaic of different pointings",
                code="wrong-method",
            )
        if frame.displacement:
            raise InputError(
                f"its sources lie {frame.displacement:.0f} px from those of the other frames, "
                f"which --method {settings.method} does not correct",
                "use --method joint, or pass --aligned to stack them as they are",
                code="pointings-differ",
                file=frame.name,
                pixels=frame.displacement,
                options={"method": "joint"},
            )
    # Fourier inversion has no iterations to combine at.
    at_end = settings.combine_at == "end" or (settings.method == "fourier" and settings.combine is not None)
    if at_end and len(frames) > 1:
        parts = [_build_paper([frame], settings, find_minimum) for frame in frames]
        return Separately(frames, settings, parts)
    return _build_paper(frames, settings, find_minimum)


def add_map(
    method: Method,
    frames: Sequence[Frame],
    shape: Shape,
    unchopped: Unchopped | None,
    settings: Settings,
    parallel_map: ParallelMap,
) -> tuple[Method, list[Frame]]:
    """Return the method that also fits the unchopped map, if there is one, and all its data.

    The data are the frames, followed by the pieces of the map.
    """
    if unchopped is None:
        return method, list(frames)
    from .joint.method import Joint
    from .joint.unchopped.build import with_map

    assert isinstance(method, Joint)
    method, pieces = with_map(method, frames, shape, unchopped, settings, parallel_map)
    return method, [*frames, *pieces]


def _build_paper(frames: Sequence[Frame], settings: Settings, find_minimum: FindMinimum) -> StagedMethod:
    kind = _PAPER[settings.method]
    if settings.stop != "residual":
        return kind(frames, settings)
    # A minimum shows only an iteration later, and the last iteration filters less than the others.
    # So a first run finds the count, and the result is that of asking for it.
    limit = settings.iterations or _MOST_ITERATIONS
    count = find_minimum(frames, kind(frames, replace(settings, iterations=limit + 1)))
    method = kind(frames, replace(settings, iterations=count))
    if count == limit:
        cause = f"the residual had no minimum within {limit} iterations"
        method.problems = (doubtful("no-minimum", cause, iterations=limit),)
    return method
