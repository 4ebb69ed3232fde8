"""`python -m benchmarks.accuracy.plans` tries out planned throws beside random ones, for docs/planning.md.

The frames have flawed beams, and `reconstruct` gets no option. No choice in the planner rests on these skies.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import stats

from chopnod_dask import plan, reconstruct
from chopnod_dask.core.frame import Array
from chopnod_dask.options.apertures import USUAL_ANNULUS
from chopnod_dask.planning.forecast import RESOLUTION

from .scenes import INNER, chopped, made_skies, real_skies, smoothed
from .throw_scenes import SIDE

PLACE = 150.0, 2.0
_RADIUS, _LONGEST, _NOISE, _RANDOM = 16, 44, 0.03, 3


def as_map(sky: Array) -> fits.PrimaryHDU:
    """With pixels of an arcsecond, and `PLACE` in its middle."""
    header = fits.Header()
    for axis, kind, middle, step in (1, "RA---TAN", PLACE[0], -1), (2, "DEC--TAN", PLACE[1], 1):
        cards = {"CTYPE": kind, "CRVAL": middle, "CDELT": step / 3600, "CRPIX": (sky.shape[-axis] + 1) / 2}
        header.update({f"{key}{axis}": value for key, value in cards.items()})
    return fits.PrimaryHDU(sky, header)


def true_error(sky: Array, throws: Array, draws: np.random.Generator) -> float:
    """As the column `error` defines it."""
    frames = [chopped(sky, throw, draws)[INNER] + draws.normal(0, _NOISE, (SIDE, SIDE)) for throw in throws]
    wrong = smoothed(reconstruct(frames, throws).sky - sky[INNER], RESOLUTION * _RADIUS)
    distance = np.hypot(*(np.indices(wrong.shape) - (SIDE - 1) / 2))
    return float(wrong[distance < USUAL_ANNULUS[1] * _RADIUS].std())


def trial(sky: Array, count: int, draws: np.random.Generator) -> tuple[float, float]:
    """The best set's error over that of random ones, and its forecast over its error."""
    sizes = {"radius_arcsec": _RADIUS, "max_throw_arcsec": _LONGEST, "field_arcsec": SIDE}
    best = plan(as_map(sky), PLACE, noise=_NOISE, throws=count, **sizes)[:count]
    error = true_error(sky, np.column_stack([best["dx"], best["dy"]]), draws)
    lengths, angles = draws.uniform((0.5 * _LONGEST, 0), (_LONGEST, np.pi), (_RANDOM, count, 2)).T
    random = np.transpose(lengths * [np.cos(angles), np.sin(angles)])
    return error / stats.gmean([true_error(sky, each, draws) for each in random]), best["error"][0] / error


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy.plans")
    parser.add_argument(
        "--data", type=Path, help="a folder with skies/, which are tried beside the made ones"
    )
    parser.add_argument("--seed", type=int, default=1000, help="of the made skies and the random throws")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    skies = [
        *made_skies(arguments.seed),
        *(real_skies(arguments.data, tuning=False) if arguments.data else ()),
    ]
    draws = np.random.default_rng(arguments.seed)
    print("| Sky | Throws | Error over random throws' | Forecast over error |\n|---|---|---|---|")
    for count in 1, 2:
        figures = []
        for name, sky in skies:
            figures.append(trial(sky, count, draws))
            print("| {} | {} | {:.2f} | {:.2f} |".format(name, count, *figures[-1]), flush=True)
        print("| Geometric mean | {} | {:.2f} | {:.2f} |".format(count, *stats.gmean(figures)))


if __name__ == "__main__":
    main()
