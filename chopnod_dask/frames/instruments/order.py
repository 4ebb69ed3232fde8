"""Which differences of plain exposures were taken the other way round, as in the usual order ABBA."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain

import numpy as np

from ...core.frame import Array
from ...imaging.registration import band_pass, peak, signal_to_noise
from ...imaging.robust import robust_std
from .repeats import Reader

SEEN = 7.0
"""The signal-to-noise ratio at which a source tells how exposures are arranged."""
_BETTER = 1.15
"""The factor by which another order must raise the source, so that noise does not choose it."""


def signs_of(differences: Sequence[Reader]) -> list[int]:
    """Return the sign, 1 or -1, that gives each difference the sense of the first.

    Sources cancel in a sum with wrong signs. The sum of the differences as they are is therefore compared
    with that under alternating signs, which is ABBA, and with that under each one's own likeliest sign.
    """
    count = len(differences)
    as_given = [1] * count
    if count == 1:
        return as_given
    alternating = [(-1) ** k for k in range(count)]
    first = _band(differences[0])
    sources = np.nan_to_num(first) * (np.abs(first) > SEEN * robust_std(first))
    matched = []
    totals = np.zeros((3, *first.shape))
    for k, band in enumerate(chain([first], map(_band, differences[1:]))):
        if band.shape != first.shape:
            return as_given
        matched.append(-1 if np.nansum(band * sources) < 0 else 1)
        totals += np.multiply.outer([1, alternating[k], matched[k]], band)
    signs, total = max(zip((alternating, matched), totals[1:], strict=True), key=lambda each: peak(each[1]))
    is_better = signal_to_noise(total) > SEEN and peak(total) > _BETTER * peak(totals[0])
    return signs if is_better else as_given


def _band(difference: Reader) -> Array:
    image = difference()
    # Saturated pixels are infinite.
    return band_pass(np.where(np.isinf(image), np.nan, image))
