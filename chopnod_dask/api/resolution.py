"""`deconvolve` and `match`: a sharper image, and several bands on one grid and beam."""

from __future__ import annotations

import inspect
import io
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from ..core.errors import usage_error
from ..core.problems import Problem
from ..options.outputs import Replacing
from ..options.psf import MatchOptions, SharpBeam
from ..options.resources import Tiles
from .arguments import as_path, listed, option_groups
from .images import path_or_maps
from .messages import errors_in_keywords, warn
from .psf import psf_options
from .running import runner_for, scratch_folder

if TYPE_CHECKING:
    from astropy.io.fits import HDUList
    from distributed import Client

    from ..resolution.headers import Outcome
    from .signatures import Amount, File, Pairs

_SHARED_PARAMETERS = """psf : path-like, Result, CCDData, HDU, array, or a list of such, optional
        A star's image or reconstruction, or the file of its chopped frame: one for all images, one for each,
        or several of a night. An image with BMAJ and BMIN in its header needs none.
    psf_xy : (x, y) or a list of such, optional
        The place of a star in the field that serves as the PSF, in pixels from 0.
    psf_radec : (ra, dec) or a list of such, optional
        The place of such a star in degrees of ICRS.
    psf_fwhm : float, Quantity or a list of such, optional
        The FWHM of a Gaussian PSF in place of a star, in pixels or as an angle.
    psf_fwhm_arcsec : float or a list of such, optional
        The same in arcseconds.
    psf_error : float, optional
        The share by which the PSF's width may differ from the image's; by default the scatter of several
        stars, or else 0.05 on a telescope's image.
    output : path-like, optional
        A FITS file to write. The result then reads from it, and need not fit in memory.
    overwrite : bool, optional
        Whether the file `output` may be replaced.
    tile : int, optional
        The side of a tile in pixels, without its margin; by default about 512.
    scratch : path-like, optional
        A folder for working files, which every worker must see.
    client : distributed.Client, optional
        The cluster to run on. The default is Dask's current client, or else threads of this process."""


def deconvolve(
    sky: Any,
    psf: Any = None,
    *,
    fwhm: Amount | None = None,
    fwhm_arcsec: Amount | None = None,
    psf_xy: Pairs | None = None,
    psf_radec: Pairs | None = None,
    psf_fwhm: Amount | None = None,
    psf_fwhm_arcsec: Amount | None = None,
    psf_error: float | None = None,
    output: File | None = None,
    overwrite: bool = False,
    tile: int | None = None,
    scratch: File | None = None,
    client: Client | None = None,
) -> HDUList:
    """Do what `chopnod deconvolve` does: give the sky under a Gaussian beam that is narrower than the PSF.

    Parameters
    ----------
    sky : Result, path-like, CCDData, Cutout2D, HDU or array
        What `reconstruct` returned, an output file, or any other image.
    fwhm : float or Quantity, optional
        The FWHM of the new beam in pixels; by default half the PSF's.
    fwhm_arcsec : float or Quantity, optional
        The FWHM of the new beam as an angle, in place of `fwhm`.
    {shared}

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
    keywords = dict(locals())
    from ..workflows.resolution import run_deconvolve  # Callers of the other functions need not wait for it.

    result, problems = _run(run_deconvolve, [keywords.pop("sky")], SharpBeam, keywords)
    warn(problems)
    return result


def match(
    skies: Sequence[Any],
    psf: Any = None,
    *,
    fwhm_arcsec: Amount | None = None,
    grid: File | None = None,
    register: bool = True,
    psf_xy: Pairs | None = None,
    psf_radec: Pairs | None = None,
    psf_fwhm: Amount | Sequence[Amount] | None = None,
    psf_fwhm_arcsec: Amount | Sequence[Amount] | None = None,
    psf_error: float | None = None,
    output: File | None = None,
    overwrite: bool = False,
    tile: int | None = None,
    scratch: File | None = None,
    client: Client | None = None,
) -> HDUList:
    """Do what `chopnod match` does: put several bands on one grid, beam and pointing, with errors.

    Parameters
    ----------
    skies : list of Result, path-like, CCDData, Cutout2D or HDU
        The images, each with a celestial WCS. The first gives the grid, the pointing and the unit.
    fwhm_arcsec : float or Quantity, optional
        The FWHM of a Gaussian beam for all bands; by default the beam is the widest PSF itself.
    grid : path-like, optional
        A FITS image or a text header that gives the WCS and the size. An image also gives the pointing.
    register : bool, optional
        Whether the offsets between the images are measured and removed.
    {shared}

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
    keywords = dict(locals())
    from ..workflows.resolution import run_match  # Callers of the other functions need not wait for it.

    result, problems = _run(run_match, listed(keywords.pop("skies")), MatchOptions, keywords)
    warn(problems)
    return result


for _function in deconvolve, match:
    _function.__doc__ = (inspect.getdoc(_function) or "").replace(
        "{shared}", inspect.cleandoc(_SHARED_PARAMETERS)
    )


def _run(
    work: Callable[..., Outcome], skies: Sequence[Any], group: type, keywords: dict[str, Any]
) -> tuple[HDUList, list[Problem]]:
    """Check the caller's keywords, of which `group` has those of this work alone, and do the work."""
    from astropy.io import fits

    from ..io.output import write_fits
    from ..resolution.tiles import Workspace
    from ..workflows.resolution import check_files

    with errors_in_keywords():
        runner = runner_for(keywords.pop("client"))
        output = keywords.pop("output")
        output = None if output is None else as_path("output", output)
        psf = psf_options(keywords)
        options, tiles, replacing = option_groups(keywords, group, Tiles, Replacing)
        if not skies:
            raise usage_error("`skies` holds no image")
        images = [path_or_maps("sky", each, f"image {number}") for number, each in enumerate(skies, 1)]
        check_files(
            output, [*images, *psf.psf, getattr(options, "grid", None)], overwrite=replacing.overwrite
        )
        with scratch_folder(tiles.scratch, runner) as folder:
            folder.mkdir()
            outcome = work(images, psf, options, Workspace(runner, folder, tiles.tile))
            written = output or folder / "output.fits"
            write_fits(written, outcome.product)
            return fits.open(output or io.BytesIO(written.read_bytes())), outcome.problems
