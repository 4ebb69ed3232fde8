"""The numbers that the pages on inputs, instruments and throws quote are those of the code."""

from pathlib import Path

import pytest

from chopnod_dask.core.limits import MAX_DETECTOR_SIDE, MAX_OFFSET
from chopnod_dask.frames.defects import crosstalk
from chopnod_dask.frames.instruments import exposures, repeats, visir
from chopnod_dask.frames.throws import constants, octaves
from chopnod_dask.imaging.registration import MAX_SHIFT

QUOTED = [
    ("inputs", f"over {MAX_OFFSET} pixels apart"),
    ("inputs", f"{crosstalk._PERIODS[0]} to {crosstalk._PERIODS[-1]} pixels apart"),
    ("inputs", f"up to {MAX_DETECTOR_SIDE} pixels a side"),
    ("instruments", f"ratio of {repeats._CLEAR:g} in one pair"),
    ("instruments", f"within {MAX_SHIFT} pixels"),
    ("instruments", f"under {repeats._DIMMED:.0%}"),
    ("instruments", f"over {repeats._JUMP:g} pixels and {repeats._JUMP:g} times"),
    ("instruments", f"over {2 * visir._STILL:g}° within a pair"),
    ("instruments", f"ratio of {exposures.SEEN:g} in their sum"),
    ("throws", f"stand at {constants.CLEAR:g}σ"),
    ("throws", f"any under {constants.CLEARANCE * octaves.RESOLUTION:.0f} px"),
]


@pytest.mark.parametrize(("page", "words"), QUOTED)
def test_a_quoted_number_is_that_of_the_code(page, words):
    assert words in (Path(__file__).parents[2] / "docs" / f"{page}.md").read_text(encoding="utf-8")
