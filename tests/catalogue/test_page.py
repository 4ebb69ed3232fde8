"""The numbers and names that docs/photometry.md quotes are those of the code."""

import re
from pathlib import Path

import pytest

from chopnod_dask.catalogue import make_catalogue, stacking
from chopnod_dask.catalogue.fluxes import detection, field, flags
from chopnod_dask.catalogue.fluxes.detection import WORST_GHOST
from chopnod_dask.catalogue.uncertainty import pixel_sum
from chopnod_dask.catalogue.uncertainty.kriging import estimator
from chopnod_dask.catalogue.uncertainty.kriging.tuning import KRIGING
from chopnod_dask.options.apertures import USUAL_ANNULUS

PAGE = (Path(__file__).parents[2] / "docs" / "photometry.md").read_text(encoding="utf-8")
QUOTES = [
    "a ring from {:g} to {:g} times".format(*USUAL_ANNULUS),
    f"under {flags.DETECTED:g} errors, max(flux, 0) + {flags.DETECTED:g} errors",
    f"that {WORST_GHOST:.0%} of it would pass both the error and {flags.NEGLIGIBLE:.0%} of",
    f"Where more than {make_catalogue._MOST_NAMED} are of one kind",
    f"`{estimator.Kriging.description}`",
    f"a Gaussian of {KRIGING.missed_flux:g} errors",
    f"a σ of {KRIGING.diffuse_width:g} pixels",
    "{:g}, {:g}, {:g} and {:g} times".format(*KRIGING.diffuse_errors),
    f"to the power {KRIGING.throws_power:g}",
    "{:g} times the fitted sky plus {:g} times".format(*KRIGING.outside_errors),
    f"noise plus {KRIGING.ring_width:g} times the ring's",
    f"gains {KRIGING.median_share:g} of that term",
    f"ρ + {KRIGING.absorbed_noise:g} (1 − e)",
    f"with {KRIGING.flawed_shift:g} pixels added",
    f"plus {KRIGING.unseen_diffuse:g} times the rms",
    f"{KRIGING.hidden_factor:g} times as large",
    f"1 − {KRIGING.outside_weight:g} o²",
    f"up to {estimator._REACH} throws to each side, or up to {estimator._MOST_REACH}",
    f"groups of up to {estimator._GROUP}",
    f"β = {KRIGING.fit_weight:g} F² / (F² + {KRIGING.clear_flux**2:g} V)",
    f"gains {pixel_sum._REORDERING:g} S²",
    f"is {detection._SIGNIFICANT:g}σ high",
    f"a dip of {detection._PROMINENT:g}σ and {detection._PROMINENT_SHARE:.0%} of its height",
    f"above {WORST_GHOST:.0%} of those whose beams",
    f"a flux of {flags.DETECTED:g} errors, or of {field._AT_EDGE:g} at an edge",
    f"its format is version {stacking.FORMAT}.",
]


@pytest.mark.parametrize("quote", QUOTES)
def test_the_page_quotes_the_codes_constants(quote):
    assert quote in PAGE


def test_the_page_lists_every_flag():
    assert re.findall(r"(?m)^\| (\d+) \|", PAGE) == [str(flag.value) for flag in flags.Flag]
