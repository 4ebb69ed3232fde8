"""How far a finished field can be trusted, and why.

Some sky explains any single frame, so χ² near 1 proves little. Two flaws show a wrong sky all the same.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from ..core.frame import Array
from ..measure.robust import MEDIAN_TO_STD
from .folder import Record
from .output import Input
from .pictures import Images

_MOST_ECHO, _MOST_LEFTOVER = 0.35, 0.4
"""Above what nearly all real frames give with their right throws, by any method.

To refit them, survey such frames with right and with wrong throws, and read both figures in summary.csv.
"""
_SIGNIFICANT = 10.0
"""Standard deviations of a smoothed image. Real backgrounds have ripples of 6 or 7."""
_SHORTEST_THROW = 8.0
"""Pixels of a picture. At less, a star overlaps its own echo."""
_WORST_CHI2 = 4.0
"""The factor from 1 that is as suspicious as either flaw at its limit."""
_GRAVE = re.compile(
    r"probably wrong|; using the former|may have the wrong sign|the sky is too faint there|the fluxes of none"
)
"""The warnings which mean that the fluxes are wrong, and not only that they may be."""

VERDICTS = {
    "failed": "failed",
    "wrong": "probably wrong",
    "doubtful": "to be checked",
    "clean": "without warnings",
    "pending": "pending",
}
"""Each field has one. The report lists them in this order."""


class Flaws(NamedTuple):
    """Both are 0 where the frame is too faint to tell."""

    echo: float
    """The correlation of the sky with itself one throw away."""
    leftover: float
    """The residual's strongest feature, over the frame's."""


def measure_flaws(images: Images, first: Input) -> Flaws:
    if not (images.data and images.sky and (peak := _strongest(images.data.inner()))):
        return Flaws(0.0, 0.0)
    dx, dy = (part / images.sky.step for part in first.pattern.chop)
    echo = _echo(images.sky.pixels, dx, dy) if math.hypot(dx, dy) >= _SHORTEST_THROW else 0.0
    left = _strongest(images.residual.inner()) if images.residual else 0.0
    return Flaws(round(echo, 3), round(left / (peak * first.scale), 3))


def further_warnings(flaws: Flaws, inputs: list[Input]) -> Iterator[str]:
    """Those that the reconstruction itself does not give."""
    if flaws.echo > _MOST_ECHO:
        yield (
            f"the sky is probably wrong: it repeats itself one throw away (correlation {flaws.echo:.2f}), "
            "as it does under a wrong throw"
        )
    if flaws.leftover > _MOST_LEFTOVER:
        yield (
            f"the residual has a feature {flaws.leftover:.0%} as strong as the frame's brightest, "
            "which the sky does not explain"
        )
    silent = [each for each in inputs if each.pattern.has_throw and not each.report["warnings"]]
    if source := next((each.report["throw_from"] for each in silent if not each.confirmed), None):
        yield f"the pixels are too faint to confirm the throw, which is from {source}"


def verdict(record: Record) -> str:
    """A key of `VERDICTS`."""
    if record.state != "done":
        return record.state
    return "wrong" if any(map(is_grave, record.warnings)) else "doubtful" if record.warnings else "clean"


def is_grave(warning: str) -> bool:
    return bool(_GRAVE.search(warning))


def rank(record: Record) -> tuple[int, float]:
    """Sorts the most doubtful first: by verdict, and then by whichever figure is nearest its limit."""
    misfit = abs(math.log(record.chi2, _WORST_CHI2)) if record.chi2 else 0.0
    suspicion = max((record.echo or 0) / _MOST_ECHO, (record.leftover or 0) / _MOST_LEFTOVER, misfit)
    return list(VERDICTS).index(verdict(record)), -suspicion


def _detail(image: Array, width: int) -> Array:
    """What is wider than a pixel's noise and narrower than `width`."""
    valid = np.isfinite(image)
    filled = np.where(valid, image, np.median(image[valid][::7]) if valid.any() else 0)
    return np.where(valid, uniform_filter(filled, 3) - uniform_filter(filled, width), np.nan)


def _strongest(image: Array) -> float:
    """The size of the largest compact feature of either sign; 0 unless it is significant."""
    sizes = np.abs(_detail(image, 25))
    if not (sizes := sizes[np.isfinite(sizes)]).size:
        return 0.0
    peak, noise = float(sizes.max()), MEDIAN_TO_STD * float(np.median(sizes[::7]))
    return peak if peak > _SIGNIFICANT * noise else 0.0


def _echo(sky: Array, dx: float, dy: float) -> float:
    detail = np.nan_to_num(_detail(sky, max(int(math.hypot(dx, dy) / 4) * 2 + 1, 5))).astype(float)
    # Flipped so that both parts of the shift are positive.
    detail = detail[:: -1 if dy < 0 else 1, :: -1 if dx < 0 else 1]
    shifted = detail[abs(round(dy)) :, abs(round(dx)) :]
    power = float(np.vdot(detail, detail))
    overlap = float(np.sum(shifted * detail[: shifted.shape[0], : shifted.shape[1]]))
    return max(overlap / power, 0.0) if power else 0.0
