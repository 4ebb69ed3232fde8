"""Raw files of each instrument from a night on which the star changes, and what the readers make of them."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
from astropy.io import fits
from scenes import noise, sky_wcs, stars

from chopnod_dask.core.box import Box
from chopnod_dask.core.problems import warning_texts
from chopnod_dask.frames.instruments.registry import differences_of_files
from chopnod_dask.io.images import open_input
from chopnod_dask.options.reading import ReadOptions

SHAPE, STAR, SIGMA, WIDTH = (96, 110), np.array([54.0, 47.0]), 5.0, 1.7
CHOP = np.array([-24.0, -18.0])
"""Thirty pixels."""
CYCLES = 3


@dataclass
class Night:
    """`star(nod, cycle)` gives the star's dx, dy, flux and width. Nods are counted in order of time."""

    star: object
    order: str = "ABBAAB"
    nod: np.ndarray = field(default_factory=lambda: -CHOP)
    roughness: float = 0.0
    """Of the radiative offset, from pixel to pixel."""
    spoil: object = None
    """Called with the nod, the cycle and the exposures of chop A and B, which it may change."""
    seed: int = 0
    jitters: tuple = ((0, 0),)

    def jitter(self, nod):
        return np.array(self.jitters[nod // 2 % len(self.jitters)], float)

    def exposures(self, nod):
        """With axes for the cycles and the chop sides."""
        offset = np.linspace(200, 500, SHAPE[1]) + noise(SHAPE, self.roughness, 99)
        cube = 20_000 + noise((CYCLES, 2, *SHAPE), SIGMA, [self.seed, nod])
        for cycle, sides in enumerate(cube):
            dx, dy, flux, width = self.star(nod, cycle)
            place = STAR + (dx, dy) + self.jitter(nod) + self.nod * (self.order[nod] == "B")
            sides += [
                stars(SHAPE, [(*place, flux)], width),
                stars(SHAPE, [(*place + CHOP, flux)], width) + offset,
            ]
            if self.spoil:
                self.spoil(nod, cycle, sides)
        return cube

    def truth(self):
        """The star's dx, dy, flux and width in every exposure."""
        return np.array([self.star(nod, cycle) for nod in range(len(self.order)) for cycle in range(CYCLES)])


def changing(flux, wander=0.5, transparency=0.02, seeing=0.1, drift=(0, 0), seed=0):
    @cache
    def star(nod, cycle):
        draw = np.random.default_rng([seed, nod, cycle, 7]).standard_normal(4).clip(-2.5, 2.5)
        dx, dy = wander * draw[:2] + np.multiply(drift, nod - 2.5)
        return dx, dy, flux * (1 + transparency * draw[2]), WIDTH * (1 + seeing * draw[3])

    return star


def steady(flux):
    return changing(flux, 0, 0, 0)


def save(path, cards, *extensions, data=None):
    header = fits.Header({f"HIERARCH {key}" if " " in key else key: value for key, value in cards.items()})
    fits.HDUList([fits.PrimaryHDU(data, header), *extensions]).writeto(path, overwrite=True)
    return path


GEMINI = {"CHPTHROW": 3.0, "CHPPA": 126.87, "CHPANGLE": 126.87, **sky_wcs(SHAPE, arcsec=0.1).to_header()}
FORCAST = {"INSTRUME": "FORCAST", "CHPAMP1": 11.52, "CHPANGLE": -53.13, "DATE-OBS": "2019-07-01"}
VISIR = {
    **{"INSTRUME": "VISIR", "ESO TEL CHOP THROW": 1.359, "ESO INS PFOV": "0.0453"},
    **{"ESO TEL CHOP POSANG": 53.13, "ESO SEQ CHOPNOD DIR": "PARALLEL"},
}


def trecs(folder, night, lost=(), **cards):
    nods = [
        fits.ImageHDU(night.exposures(k), fits.Header({"NOD": beam, "NODSET": k // 2 + 1}))
        for k, beam in enumerate(night.order)
        if k not in lost
    ]
    return [save(folder / "raw.fits", GEMINI | {"INSTRUME": "TReCS", "OBSMODE": "chop-nod"} | cards, *nods)]


def canaricam(folder, night):
    return trecs(folder, night, INSTRUME="CanariCam")


def michelle(folder, night, lost=(), **cards):
    nods = []
    for k in sorted(set(range(len(night.order))) - set(lost)):
        savesets = np.array([[on - off, on, off] for on, off in night.exposures(k)])
        nods.append(fits.ImageHDU(savesets, fits.Header({"FRAMEID": str(k + 1)})))
    return [save(folder / "raw.fits", GEMINI | {"INSTRUME": "michelle", "MODE": "chop-nod"} | cards, *nods)]


def forcast(folder, night, **cards):
    nods = [night.exposures(k) for k in range(len(night.order))]
    first, second = ([nod for nod, name in zip(nods, night.order, strict=True) if name == b] for b in "AB")
    planes = np.concatenate([np.concatenate(first), np.concatenate(second)], axis=1)
    return [save(folder / "raw.fits", FORCAST | cards, data=planes.reshape(-1, *SHAPE))]


def visir(folder, night, lost=(), **cards):
    files = []
    for k in sorted(set(range(len(night.order))) - set(lost)):
        x, y = night.jitter(k) + night.nod * (night.order[k] == "B")
        own = {"ESO SEQ NODPOS": night.order[k], "MJD-OBS": 58000 + k / 1440}
        own |= {"ESO SEQ CUMOFFSETX": x, "ESO SEQ CUMOFFSETY": y}
        halves = [
            fits.ImageHDU(plane, fits.Header({"HIERARCH ESO DET FRAM TYPE": f"HCYCLE{side}"}))
            for cycle in night.exposures(k)
            for side, plane in enumerate(cycle, 1)
        ]
        files.append(save(folder / f"{k}.fits", VISIR | own | cards, *halves))
    return files


def averaged(files, **options):
    """The one frame that the files make: its pixels, variance, record of repeats and warnings."""
    scratch = files[0].parent
    inputs = [open_input(str(file), scratch) for file in files]
    (found,) = differences_of_files(inputs, ReadOptions(**options), scratch)
    whole, image = Box.of(found.image.pixels.shape).slices, found.image
    variance = None if image.variance is None else np.array(image.variance[whole])
    return (
        np.array(image.pixels[whole]),
        variance,
        found.repeats,
        tuple(warning_texts(image.problems)),
    )


def distance(place=STAR):
    return np.hypot(*(np.indices(SHAPE)[::-1] - np.reshape(place, (2, 1, 1))))


def flux_at(image, place=STAR, radius=11):
    return np.nansum(image[distance(place) <= radius])


def peak_of(flux):
    return flux / (2 * np.pi * WIDTH**2)


def blank(image):
    """The pixels that are far from the edges and from the beams of a parallel nod."""
    far = np.all([distance(STAR + k * CHOP) > 15 for k in (-1, 0, 1)], axis=0)
    return np.where(far, image, np.nan)[10:-10, 10:-10]
