"""The numbers that docs/joint.md quotes are those of the code."""

import math
import re
from pathlib import Path

import pytest

from chopnod_dask.core.limits import MAX_OFFSET
from chopnod_dask.execution import solution
from chopnod_dask.methods.joint import build
from chopnod_dask.methods.joint.fit.adaptation import rounds_for
from chopnod_dask.methods.joint.fit.prior import LassoPrior
from chopnod_dask.methods.joint.pilot import run
from chopnod_dask.methods.joint.unchopped.model import component_variance
from chopnod_dask.model.scales import LEVELS
from chopnod_dask.model.tuning import TUNING

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "joint.md").read_text(encoding="utf-8")
WORDS = {"four": 4, "six": 6, "half": 1 / 2, "a tenth": 1 / 10, "doubles": 2, "square": 2, "fourth": 4}


def threshold_factor(**settings):
    return LassoPrior(**settings).threshold(0) / LassoPrior().threshold(0)


QUOTED = {
    r"B-splines\) of (\w+) widths": LEVELS,
    r"to a σ of (\d+) pixels": round(math.sqrt(component_variance(LEVELS - 1))),
    r"each of (\w+) octaves": LEVELS,
    r"up to (\d+) times less": TUNING.local_limit,
    r"better than ([\d.]+)% of its value": 100 * TUNING.last_error,
    r"With (\w+) throws or more": run._FEWEST_THROWS,
    r"stands (\d+) times a pixel's noise": TUNING.strongest_background,
    r"held to (\d+) times the noise": TUNING.strongest_background,
    r"rising ([\d.]+) times an octave": TUNING.background_slope,
    r"at least (\d+)% of that sky's beams": 100 * TUNING.least_in_view,
    r"error has fallen to ([\d.]+)%": 100 * TUNING.flat_start_error,
    r"is (\w+) times the noise on a component": TUNING.threshold,
    r"in (\d+) rounds of \d+": rounds_for(0),
    r"in \d+ rounds of (\d+)": TUNING.period,
    r"gets up to (\d+) rounds": rounds_for(math.inf),
    r"a filled field at least (\d+)": rounds_for(0, filled=True),
    r"an error of (a \w+) of its value": TUNING.first_error,
    r"residual\* is under (\d+\.\d+)": TUNING.tolerance,
    # A peak on the edge of the search does not count.
    r"offsets of up to (\d+) pixels": MAX_OFFSET - 1,
    r"beyond ([\d.]+)σ": TUNING.spike_significance,
    r"up to (\d+)% where the sources are too faint": 100 * TUNING.usual_gain,
    r"all thresholds by its (\w+) root": 1 / math.log2(threshold_factor(sparsity=2)),
    r"so 16 (\w+) them": threshold_factor(sparsity=16),
    r"threshold by its (\w+) root": 1 / math.log2(threshold_factor(smoothing=2)),
    r"gives a warning \| ([\d,]+) \|": build._MOST_ITERATIONS,
    r"under (\w+) of its due strength": build._WEAKEST_BEAM,
    r"differ by over (\d+)%": 100 * (build._STRANGE_GAIN - 1),
    r"χ² is above (\d+)": solution._POOR_FIT,
}


@pytest.mark.parametrize("phrase", QUOTED)
def test_a_quoted_number_is_that_of_the_code(phrase):
    (quoted,) = re.findall(phrase, PAGE)
    value = WORDS[quoted] if quoted in WORDS else float(quoted.replace(",", ""))
    assert value == pytest.approx(QUOTED[phrase])


def test_the_files_that_the_page_names_exist():
    paths = re.findall(r"`(chopnod_dask/[\w/.]+)`", PAGE)
    assert paths
    assert all((ROOT / path).exists() for path in paths)
