"""Every choice of the joint method, made from a bounded sample of the data."""

from __future__ import annotations

from collections.abc import Sequence

from ...core.box import Shape
from ...core.frame import Frame
from ...core.settings import Settings
from ..base import Method, ParallelMap
from .optics import Optics
from .solver import Joint


def build(frames: Sequence[Frame], shape: Shape, settings: Settings, parallel_map: ParallelMap) -> Method:
    unit = max(frame.noise for frame in frames) or 1.0
    return Joint(
        tuple(Optics.perfect(frame.pattern) for frame in frames),
        tuple(frame.noise or unit for frame in frames),
        (0.0,) * len(frames),
        unit,
        1.0 if settings.smoothing is None else settings.smoothing,
        1.0,
        settings.beam_error or 0.0,
        settings.iterations or 400,
        settings.dtype,
    )
