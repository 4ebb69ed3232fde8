"""How far a finished field can be trusted, and why.

Some sky explains any single frame, so χ² near 1 proves little. Two flaws show a wrong sky all the same.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from ...core.frame import Array
from ...core.problems import Gravity, Problem, doubtful, warning_texts, wrong
from ...imaging.robust import median, std_about_zero
from ...io.stored import StoredFrame
from ..output.records import FieldRecord
from .pictures import FieldImages

_MOST_ECHO = 0.35
"""The highest echo without a warning. Nearly all real frames give less with their right throws.

To refit it, survey such frames with right and with wrong throws, and read their echoes in summary.csv.
"""
_MOST_LEFTOVER = 0.4
"""The highest leftover without a warning. It was chosen in the same way as `_MOST_ECHO`."""
_SIGNIFICANT = 10.0
"""The height at which a smoothed feature counts, in standard deviations. Real ripples reach 6 or 7."""
_SHORTEST_THROW = 8.0
"""The shortest throw that shows an echo, in a picture's pixels. At less, a star overlaps its own echo."""
_WORST_CHI2 = 4.0
"""The factor between χ² and 1 that is as suspicious as either flaw at its limit."""

VERDICTS = {
    "failed": "failed",
    "wrong": "probably wrong",
    "doubtful": "to be checked",
    "clean": "without warnings",
    "pending": "pending",
}
"""The verdicts that a field can get, with their wording, in the order in which the report lists them."""


class Flaws(NamedTuple):
    """Two measures of a wrong sky. Both are 0 where the frame is too faint to tell."""

    echo: float
    """The correlation of the sky with itself one throw away."""
    leftover: float
    """The height of the residual's strongest feature, as a share of the frame's strongest."""


def measure_flaws(images: FieldImages, first: StoredFrame) -> Flaws:
    """Measure both flaws of a sky, given its first frame."""
    peak = _strongest(images.data.inner()) if images.data else 0.0
    if not (peak and images.sky):
        return Flaws(0.0, 0.0)
    dx, dy = (part / images.sky.step for part in first.pattern.chop)
    echo = _echo(images.sky.pixels, dx, dy) if math.hypot(dx, dy) >= _SHORTEST_THROW else 0.0
    left = _strongest(images.residual.inner()) if images.residual else 0.0
    return Flaws(round(echo, 3), round(left / (peak * first.scale), 3))


def further_problems(
    flaws: Flaws, inputs: Sequence[StoredFrame], known: Sequence[Problem]
) -> Iterator[Problem]:
    """Yield the warnings that are not among those `known` from the reconstruction itself."""
    if flaws.echo > _MOST_ECHO:
        cause = (
            f"the sky is probably wrong: it repeats itself one throw away (correlation {flaws.echo:.2f}), "
            "as it does under a wrong throw"
        )
        yield wrong(
            "sky-repeats", cause, "check the throw, and give the right one with --throw", echo=flaws.echo
        )
    if flaws.leftover > _MOST_LEFTOVER:
        cause = (
            f"the residual has a feature {flaws.leftover:.0%} as strong as the frame's brightest, "
            "which the sky does not explain"
        )
        yield doubtful("residual-feature", cause, leftover=flaws.leftover)
    silent = [each for each in inputs if each.pattern.has_throw and not warning_texts(each.problems)]
    sources = [each.report["throw_from"] for each in silent if not each.confirmed]
    if sources and not any(p.code == "throw-unconfirmed" and p.gravity is not Gravity.NOTE for p in known):
        cause = f"the pixels are too faint to confirm the throw, which is from {sources[0]}"
        yield doubtful("throw-unconfirmed", cause, source=sources[0])


def rank(record: FieldRecord) -> tuple[int, float]:
    """Return a key that sorts the most doubtful first: by verdict, then by the figure nearest its limit."""
    misfit = abs(math.log(record.chi2, _WORST_CHI2)) if record.chi2 else 0.0
    suspicion = max((record.echo or 0) / _MOST_ECHO, (record.leftover or 0) / _MOST_LEFTOVER, misfit)
    return list(VERDICTS).index(record.verdict), -suspicion


def _detail(image: Array, width: int) -> Array:
    """Return the features of an image that are wider than one pixel and narrower than `width` pixels."""
    valid = np.isfinite(image)
    filled = np.where(valid, image, median(image))
    return np.where(valid, uniform_filter(filled, 3) - uniform_filter(filled, width), np.nan)


def _strongest(image: Array) -> float:
    """Return the height of the strongest compact feature of either sign, or 0 if it is not significant."""
    sizes = np.abs(_detail(image, 25))
    sizes = sizes[np.isfinite(sizes)]
    if not sizes.size:
        return 0.0
    peak = float(sizes.max())
    noise = std_about_zero(sizes)
    return peak if peak > _SIGNIFICANT * noise else 0.0


def _echo(sky: Array, dx: float, dy: float) -> float:
    """Return the correlation of the sky's detail with itself at this offset, or 0 if that is negative."""
    detail = np.nan_to_num(_detail(sky, max(int(math.hypot(dx, dy) / 4) * 2 + 1, 5))).astype(float)
    # The image is flipped so that both parts of the shift are positive.
    detail = detail[:: -1 if dy < 0 else 1, :: -1 if dx < 0 else 1]
    shifted = detail[abs(round(dy)) :, abs(round(dx)) :]
    power = float(np.vdot(detail, detail))
    overlap = float(np.sum(shifted * detail[: shifted.shape[0], : shifted.shape[1]]))
    return max(overlap / power, 0.0) if power else 0.0
