"""The numbers and names that docs/photometry.md quotes are those of the code."""

import re
from pathlib import Path

import pytest

from chopnod_dask.catalogue import make_catalogue
from chopnod_dask.catalogue.fluxes import blending, detection, field, photometer
from chopnod_dask.catalogue.table import stacking
from chopnod_dask.catalogue.uncertainty import pixel_sum
from chopnod_dask.catalogue.uncertainty.kriging import estimator, lattice, sky_prior
from chopnod_dask.model.tuning import PHOTOMETRY_TUNING as TUNING
from chopnod_dask.options.apertures import USUAL_ANNULUS

PAGE = (Path(__file__).parents[2] / "docs" / "photometry.md").read_text(encoding="utf-8")
QUOTES = [
    "a ring from {:g} to {:g} times".format(*USUAL_ANNULUS),
    f"under {field.DETECTED:g} errors, max(flux, 0) + {field.DETECTED:g} errors",
    f"that {TUNING.worst_ghost:.0%} of it would pass both the error and {blending.NEGLIGIBLE:.0%} of",
    f"Where more than {make_catalogue._MOST_NAMED} are of one kind",
    f"`{estimator.Kriging.description}`",
    f"a Gaussian of {estimator._HIDDEN_FLUX:g} errors",
    f"{sky_prior._STRUCTURE_ERROR:g} of its scatter and {sky_prior._LEVEL_ERROR:g} of its mean",
    f"{TUNING.gain_error:.1%} in each displaced beam's gain and {TUNING.shift_error:g} pixels",
    f"a factor of {estimator._SETTLED_VARIANCE_RATIO:g} of that under a known sky",
    f"pass {lattice._MAX_POINTS} points",
    f"over about {estimator._CLEAR_SIGNIFICANCE:g} errors",
    f"at least {estimator._MIN_CORRECTION_FRACTION:.0%} is applied",
    f"add {pixel_sum._REORDERING:g} A²",
    f"is {detection._SIGNIFICANT:g}σ high",
    f"a dip of {detection._PROMINENT:g}σ and {detection._PROMINENT_SHARE:.0%} of its height",
    f"above {TUNING.worst_ghost:.0%} of those whose beams",
    f"a flux of {field.DETECTED:g} errors, or of {field._AT_EDGE:g} at an edge",
    f"its format is version {stacking.FORMAT}.",
]


@pytest.mark.parametrize("quote", QUOTES)
def test_the_page_quotes_the_codes_constants(quote):
    assert quote in PAGE


def test_the_page_lists_every_flag():
    assert re.findall(r"(?m)^\| (\d+) \|", PAGE) == [str(flag.value) for flag in photometer.Flag]
