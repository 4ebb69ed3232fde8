"""A user's program, written against release 0.1.0. It must run as it stands, so never edit it."""

import json
import subprocess
import sys
import warnings

import dask.array as da
import numpy as np
from astropy.io import fits
from astropy.nddata import CCDData, StdDevUncertainty

import chopnod_dask
from chopnod_dask import (
    ChopNodError,
    ChopNodWarning,
    InputError,
    Progress,
    Result,
    RunError,
    Simulation,
    Summary,
)

warnings.simplefilter("ignore", ChopNodWarning)
assert chopnod_dask.__version__
assert issubclass(InputError, ChopNodError) and issubclass(InputError, ValueError)
assert issubclass(RunError, ChopNodError) and issubclass(RunError, RuntimeError)

y, x = np.indices((60, 66))
sky, throws = 9 * np.exp(-((x - 32) ** 2 + (y - 28) ** 2) / 8), [(8, 2), (-2, 7)]
simulation = chopnod_dask.simulate(sky=sky, throw=throws, nod="parallel", sigma1=0.01, sigma2=0.0, seed=1)
frames, truth, snr = simulation
assert isinstance(simulation, Simulation) and len(frames) == len(snr) == 2

news = []
fit = {"smoothing": 1, "sparsity": 1, "beams": "ideal", "beam_error": 0, "background": 0, "despike": False}
result = chopnod_dask.reconstruct(
    frames, throws, method="joint", iterations=100, noise=0.02, errors=2, seed=3, progress=news.append, **fit
)
assert isinstance(result, Result) and np.std(result.sky - truth) < 0.2 * np.std(truth)
assert result.error.shape == result.coverage.shape == result.residuals[1].shape == truth.shape
assert result.margin.size > truth.size and result.history[-1] < result.history[0] and result.chi2 < 2
assert {"iterations", "smoothing", "sparsity", "beam_error", "backgrounds", "beam_flaws"} <= set(
    result.choices
)
assert result.frames[1]["throw"] == [-2, 7] and result.header["CNMETHOD"] == "joint"
assert isinstance(result.warnings, list) and isinstance(news[-1], Progress)
done, total, history = news[-1]
assert 0 < done <= total and history

paper = {
    "method": "cg",
    "iterations": 20,
    "cg_steps": 2,
    "median": 0,
    "combine": "mean",
    "combine_at": "iteration",
}
places = {"tile": 32, "parallel": "tiles", "scratch": ".", "client": None, "dtype": "float32", "stop": None}
lazy = chopnod_dask.reconstruct(da.from_array(np.array(frames)), throw=throws, **paper, **places).sky
assert np.std(lazy.compute() - truth) < 0.2 * np.std(truth)

errors = StdDevUncertainty(np.full(truth.shape, 0.01))
ccd = CCDData(frames[0] / 2, errors, unit="Jy", meta={"CHOPDX": 8, "CHOPDY": 2})
whole = chopnod_dask.reconstruct(ccd, method="cg", halved=True, aligned=False, exposures=False).to_ccddata()
assert whole.unit == "Jy" and 7 < whole.data.max() < 10

fits.writeto("frame.fits", frames[0], fits.Header({"CHOPDX": 8, "CHOPDY": 2}))
(report,) = chopnod_dask.inspect("frame.fits", hdu=0)
assert {"name", "shape", "reader", "throw", "nod", "beams", "throw_from", "measured"} <= set(report)
assert {"halved", "unit", "variance", "warnings"} <= set(report)
summary = chopnod_dask.reconstruct_files(
    ["frame.fits"], "sky.fits", overwrite=True, plot=None, checkpoint="saved", checkpoint_every=60, **paper
)
assert isinstance(summary, Summary) and summary.output.name == "sky.fits" and summary.shape == truth.shape
assert (summary.method, summary.iterations, summary.tiles, summary.resumed_at) == ("cg", 20, 1, 0)
assert summary.frames and summary.choices and summary.history and summary.chi2 and summary.seconds
assert summary.lines() and summary.sky.ndim == 2 and isinstance(summary.warnings, list)
try:
    chopnod_dask.reconstruct_files("frame.fits", "sky.fits")
except InputError:
    pass
else:
    raise AssertionError("an output was overwritten")

words = [sys.executable, "-m", "chopnod_dask", "inspect", "frame.fits", "--json", "--throw", "-8,2"]
assert json.loads(subprocess.run(words, capture_output=True, check=True).stdout)[0]["throw"] == [-8, 2]
