"""`deconvolve` and `match`: a sharper image, and several bands on one grid and beam."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from astropy.io import fits

from ..catalogue.images.maps import Maps, open_maps
from ..catalogue.psf.shape import Psf
from ..core.errors import InputError, usage_error
from ..core.limits import shape_text
from ..core.paths import check_exist, input_path
from ..core.problems import Problem
from ..execution.runner import Runner
from ..frames.mosaic import OutputGrid, read_grid
from ..imaging.sample import has_data
from ..io.files import check_output
from ..io.images import Image, read_map
from ..io.output import write_fits
from ..io.wcs import wcs_cards
from ..options.declaration import from_values
from ..options.outputs import Replacing
from ..options.psf import MatchOptions, PsfOptions, SharpBeam
from ..options.resources import Tiles
from ..resolution.headers import Outcome, input_psfs
from ..resolution.matching import match_bands
from ..resolution.sharpening import sharpen
from ..resolution.tiles import Workspace
from .arguments import as_path, given_keywords, listed, runner_for, scratch_folder
from .images import path_or_maps, with_stars
from .keywords import DeconvolveKeywords, File, MatchKeywords, errors_in_keywords, lists_options, warn

if TYPE_CHECKING:
    from distributed import Client

_SHARED_GROUPS = PsfOptions, Replacing, Tiles
_LEAST_SIDE = 3
"""The least side of an image, in FWHM of its PSF."""


@lists_options(DeconvolveKeywords, SharpBeam, *_SHARED_GROUPS)
def deconvolve(
    sky: Any,
    psf: Any = None,
    *,
    output: File | None = None,
    scratch: File | None = None,
    client: Client | None = None,
    **options: Unpack[DeconvolveKeywords],
) -> fits.HDUList:
    """Do what `chopnod deconvolve` does: give the sky under a Gaussian beam that is narrower than the PSF.

    Parameters
    ----------
    sky : Result, path-like, CCDData, Cutout2D, HDU or array
        What `reconstruct` returned, an output file, or any other image.
    psf : path-like, Result, CCDData, HDU, array, or a list of such, optional
        A star's image or reconstruction, or the file of its chopped frame, or several of a night. An image
        with BMAJ and BMIN in its header needs none.
    output : path-like, optional
        A FITS file to write. The result then reads from it, and need not fit in memory.
    scratch : path-like, optional
        A folder for working files. The default is a temporary one, or on a cluster the current folder.
    client : distributed.Client, optional
        The cluster to run on. The default is Dask's current client, or else threads of this process.
    **options
        See Other Parameters. None stands for an option's default.

    Returns
    -------
    astropy.io.fits.HDUList
        What the command writes. The first HDU is the deconvolved image, and the image SUPPORT is above 3
        where the signal supports the beam.

    Raises
    ------
    InputError
        If the image, the PSF or an argument cannot be used.

    Examples
    --------
    Under a beam of half the width, a star is nearly four times as high, and keeps its flux.

    >>> import numpy as np
    >>> from chopnod_dask import deconvolve
    >>> star = 1000 * np.exp(-np.hypot(*(np.indices((41, 41)) - 20)) ** 2 / 8)
    >>> image = star + np.random.default_rng(0).normal(size=star.shape)
    >>> sharp = deconvolve(image, psf_fwhm=4.71)[0].data
    >>> print(round(sharp.max() / star.max()), round(sharp.sum() / star.sum()))
    4 1
    """
    hdus, problems = _run([sky], psf, output, client, SharpBeam, {**options, "scratch": scratch})
    warn(problems)
    return hdus


@lists_options(MatchKeywords, MatchOptions, *_SHARED_GROUPS)
def match(
    skies: Sequence[Any],
    psf: Any = None,
    *,
    output: File | None = None,
    scratch: File | None = None,
    client: Client | None = None,
    **options: Unpack[MatchKeywords],
) -> fits.HDUList:
    """Do what `chopnod match` does: put several bands on one grid, beam and pointing, with errors.

    Parameters
    ----------
    skies : list of Result, path-like, CCDData, Cutout2D or HDU
        The images, each with a celestial WCS. The first gives the grid, the pointing and the unit.
    psf : path-like, Result, CCDData, HDU, array, or a list of such, optional
        A star's image or reconstruction, or the file of its chopped frame: one for all images, one for each,
        or several of a night. An image with BMAJ and BMIN in its header needs none.
    output : path-like, optional
        A FITS file to write. The result then reads from it, and need not fit in memory.
    scratch : path-like, optional
        A folder for working files. The default is a temporary one, or on a cluster the current folder.
    client : distributed.Client, optional
        The cluster to run on. The default is Dask's current client, or else threads of this process.
    **options
        See Other Parameters. None stands for an option's default.

    Returns
    -------
    astropy.io.fits.HDUList
        What the command writes: the images `["SCI", 1]`, `["ERR", 1]` and so on in the order given, the
        image BEAM, and the table BANDS with the offsets.

    Raises
    ------
    InputError
        If an image, a PSF or an argument cannot be used.

    Examples
    --------
    The second band is twice as bright, and has a wider star.

    >>> import numpy as np
    >>> from astropy.io import fits
    >>> from chopnod_dask import match
    >>> cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-4, "CDELT2": 1e-4, "CRVAL1": 80}
    >>> squares = np.hypot(*(np.indices((61, 61)) - 30)) ** 2
    >>> stars = [k * np.exp(-squares / (8 * k)) / (8 * k) for k in (1, 2)]
    >>> noise = np.random.default_rng(0).normal(0, 1e-4, squares.shape)
    >>> images = [fits.ImageHDU(star + noise, fits.Header(cards)) for star in stars]
    >>> bands = match(images, psf_fwhm=[4.71, 6.66])
    >>> print(round(bands["SCI", 2].data[30, 30] / bands["SCI", 1].data[30, 30], 1))
    2.0
    """
    hdus, problems = _run(listed(skies), psf, output, client, MatchOptions, {**options, "scratch": scratch})
    warn(problems)
    return hdus


def _run(
    skies: Sequence[Any], psf: Any, output: Any, client: Any, group: type, options: Mapping[str, Any]
) -> tuple[fits.HDUList, list[Problem]]:
    """Check the caller's arguments, and do the work to which the options in `group` belong."""
    with errors_in_keywords():
        runner = runner_for(client)
        path = None if output is None else as_path("output", output)
        values = with_stars(given_keywords(options, group, *_SHARED_GROUPS), psf)
        if not skies:
            raise usage_error("`skies` holds no image")
        images = [path_or_maps("sky", each, f"image {number}") for number, each in enumerate(skies, 1)]
        job = ResolutionJob(images, path, group, values)
        job.check()
        with scratch_folder(job.tiles.scratch, runner) as scratch:
            outcome = job.run(runner, scratch)
            written = path or scratch / "output.fits"
            write_fits(written, outcome.product)
            return fits.open(path or io.BytesIO(written.read_bytes())), outcome.problems


class ResolutionJob:
    """What is asked of `deconvolve` or `match`, by the command or by the library."""

    def __init__(
        self, images: Sequence[Path | Maps], output: Path | None, group: type, values: Mapping[str, Any]
    ) -> None:
        """Check the `values` of the options. `group` is `SharpBeam` to deconvolve, or else `MatchOptions`."""
        self.images = images
        self.output = output
        self.options: SharpBeam | MatchOptions = from_values(group, values)
        self.psf = from_values(PsfOptions, values)
        self.tiles = from_values(Tiles, values)
        self.overwrite = from_values(Replacing, values).overwrite
        named = *images, *self.psf.psf, values.get("grid")
        self.inputs = [input_path(each) for each in named if isinstance(each, Path)]

    def check(self) -> None:
        """Refuse an output that may not be written, and an input that does not exist."""
        if self.output:
            if self.output.suffix.lower() not in (".fits", ".fit", ".fts"):
                raise usage_error(f"{self.output}: the output's name must end in .fits")
            check_output(self.output, self.inputs, overwrite=self.overwrite)
        check_exist(self.inputs)

    def run(self, runner: Runner, scratch: Path) -> Outcome:
        """Deconvolve the one image, or put all on one grid, beam and pointing. The result is in `scratch`."""
        opened = [image if isinstance(image, Maps) else open_maps(image, scratch) for image in self.images]
        psfs = input_psfs(opened, self.psf)
        for maps, psf in zip(opened, psfs, strict=True):
            _check_image(maps, psf)
        options = self.options
        workspace = Workspace(runner, scratch, self.tiles.tile)
        if isinstance(options, SharpBeam):
            return sharpen(opened[0], psfs[0], options, workspace)
        if options.grid:
            grid = read_grid(options.grid)
        else:
            grid = OutputGrid(wcs_cards(opened[0].keywords), opened[0].box.shape)
        leader = _map_in(options.grid, scratch) if options.grid and options.register else None
        return match_bands(opened, psfs, grid, leader, options, workspace)


def _check_image(maps: Maps, psf: Psf) -> None:
    """Refuse an image that could not show a star."""
    if not has_data(maps.measured):
        raise InputError("has no valid pixel", code="no-data", file=maps.name)
    if min(maps.box.shape) < _LEAST_SIDE * psf.fwhm:
        cause = f"its {shape_text(maps.box.shape)} pixels are too few for a PSF that is {psf.fwhm:.3g} wide"
        raise InputError(cause, "give a larger image, or check the PSF", code="not-an-image", file=maps.name)


def _map_in(grid: Path, scratch: Path) -> Image | None:
    """Return the image of a file that has given a grid, or None if the file is only a header."""
    try:
        return read_map(str(grid), scratch)
    except InputError:
        return None
