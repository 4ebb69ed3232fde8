"""Our stack of real VISIR cubes against that of ESO's pipeline: `python -m benchmarks.esorex RAW.fits`.

It needs Debian's esorex and cpl-plugin-visir, and the CUBE2 file in its eso-midas-testdata. That holds one
nod, and the pipeline needs two. So the first half of its cycles become nod A and the rest nod B. The real
target then cancels, and a star of known flux is added.
"""

from __future__ import annotations

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits

import chopnod_dask
from chopnod_dask.core.frame import Array
from chopnod_dask.frames.observation import load_observation
from chopnod_dask.imaging.robust import fine_detail, robust_std
from chopnod_dask.options.reading import ReadOptions

X, Y, WIDTH, RADIUS = 100, 130, 1.3, 7
FLUX = 2e5
"""In adu a second."""


def split_into_nods(raw: Path, folder: Path) -> tuple[list[Path], float]:
    """The two files, and the throw in pixels."""
    cube, header = fits.getdata(raw, header=True)
    throw, half = header["ESO TEL CHOP THROW"] / float(header["ESO INS PFOV"]), len(cube) // 4
    counts = np.arange(1, 2 * half + 1)[:, None, None]
    cycles = np.diff(cube[1::2].astype(float) * counts, axis=0, prepend=0)
    peak = (cube[0] < 32767) * FLUX * header["ESO DET DIT"] / (2 * np.pi * WIDTH**2)
    for k, nod in enumerate("AB"):
        on, off = (peak * np.exp(-((distance(cube[0], Y + n * throw) / WIDTH) ** 2) / 2) for n in (k, k - 1))
        own = slice(k * half, (k + 1) * half)
        means = np.cumsum(cycles[own] + on - off, axis=0) / counts[:half]
        planes = [plane for pair in zip(cube[::2][own] + on, means, strict=True) for plane in pair]
        cards = {"SEQ NODPOS": nod, "DET CHOP NCYCLES": half, "SEQ CHOPNOD DIR": "PARALLEL"}
        cards |= dict.fromkeys(("SEQ CUMOFFSETY", "SEQ RELOFFSETY"), k * throw)
        header.update({f"HIERARCH ESO {key}": value for key, value in cards.items()})
        fits.writeto(folder / f"{nod}.fits", np.array([*planes, means[-1]], "f4"), header, "silentfix")
    return [folder / f"{nod}.fits" for nod in "AB"], throw


def distance(image: Array, y: float) -> Array:
    rows, columns = np.indices(image.shape)
    return np.hypot(columns - X, rows - y)


def aperture(image: Array, y: float) -> float:
    away = distance(image, y)
    return float(np.nansum(image[away <= RADIUS] - np.nanmedian(image[(away > 10) & (away < 16)])))


def main(raw: Path, folder: Path) -> None:
    nods, throw = split_into_nods(raw, folder)
    (folder / "nods.sof").write_text("".join(f"{path.name} IM_OBS_CHO_NOD_JIT\n" for path in nods))
    # We remove stripes later, in the fit.
    command = ["esorex", "visir_old_img_combine", "--destripe_iterations=0", "nods.sof"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    product = folder / "visir_old_img_combine.fits"
    (frame,) = load_observation(list(map(str, nods)), ReadOptions(), folder).frames
    ours, theirs = frame.read(frame.box), 4 * fits.getdata(product).astype(float)
    for name, image, files in ("chopnod", ours, nods), ("esorex × 4", theirs, [product]):
        beams = ", ".join(f"{aperture(image, Y + k * throw):.0f}" for k in (-1, 0, 1))
        result = chopnod_dask.reconstruct(files)
        (row,) = chopnod_dask.photometry(result, [(X, Y)], radius=RADIUS)
        print(
            f"{name}: beams {beams}; pixel noise {robust_std(fine_detail(image)):.0f}; "
            f"{np.isnan(image).sum()} pixels left out; flux {row['flux']:.0f} ± {row['flux_error']:.0f}"
        )
    (folder / "chop.sof").write_text(f"{nods[0].name} IM_OBS_CHO_JIT\n" * 2)
    subprocess.run([*command[:-1], "chop.sof"], cwd=folder, check=True, capture_output=True)
    print(f"esorex on nod A alone holds f/{FLUX / aperture(fits.getdata(product).astype(float), Y):.2f}")
    differ = np.abs(ours - theirs)[np.isfinite(ours)] > robust_std(fine_detail(ours)) / 100
    print(f"{differ.sum()} of {differ.size} pixels differ by over 1% of the noise")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]), Path(scratch))
