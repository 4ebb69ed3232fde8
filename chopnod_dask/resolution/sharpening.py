"""`deconvolve`, from an opened image to its output: the beam, the noise, the tiles and the unit."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from astropy import units
from scipy import ndimage

from ..catalogue.images.flux_units import units_of
from ..catalogue.images.grid import SkyGrid
from ..catalogue.images.maps import Maps
from ..catalogue.psf.shape import Psf
from ..core.beams import NO_THROW
from ..core.box import Box
from ..core.errors import InputError
from ..core.frame import Array, Frame, read_box
from ..core.problems import Problem, doubtful
from ..imaging.binning import binned, binned_finite
from ..imaging.filters import filled_from_nearest
from ..imaging.noise import estimate_noise
from ..imaging.robust import median
from ..imaging.sample import sample_boxes, strips
from ..io.output import Layer, Product
from ..io.scratch import TiledImage
from ..io.wcs import sky_matrix
from ..options.psf import SharpBeam
from .band import relative_noise
from .deconvolution import REACH, deconvolve_array
from .headers import (
    GAUSSIAN_AREA,
    Outcome,
    beam_cards,
    input_problems,
    output_header,
    parameters_table,
    stated_beam_area,
)
from .tiles import Workspace

SUPPORTED = 3.0
"""The least value of the image SUPPORT at which the data count as showing the new beam."""
_NARROWEST = 1.2
"""The least FWHM of a beam, in pixels. The samples of a narrower Gaussian cannot place a star."""
_WIDEST = 4.0
"""The greatest FWHM of a beam, over the PSF's."""
_PSF_SAMPLES, _BEAM_SAMPLES = 5.0, 2.5
"""The pixels that binning leaves across the FWHM of the PSF and of the beam. More would only slow the fit."""
_TILE = 512
"""The side of a tile in binned pixels, at which a task needs about 300 MiB."""
_LEAST_NOISE = 1e-6
"""The noise of an image that shows none, as a share of its range."""


def sharpen(maps: Maps, psf: Psf, beam: SharpBeam, workspace: Workspace) -> Outcome:
    """Deconvolve an image to a Gaussian beam, in tiles."""
    grid = SkyGrid(maps)
    fwhm = _beam_width(beam, psf, grid)
    is_per_beam = units.beam in getattr(units_of(maps, has_wcs=False).image, "bases", ())
    factor = GAUSSIAN_AREA * fwhm**2 / stated_beam_area(maps) if is_per_beam else 1.0
    binning = max(int(min(psf.fwhm / _PSF_SAMPLES, fwhm / _BEAM_SAMPLES)), 1)
    noise_scale = factor * _noise_scale(maps, max(int(psf.fwhm / 4), 1))
    data = workspace.copied(maps.box, lambda box: factor * maps.read(maps.measured, box))
    noise = workspace.copied(maps.box, lambda box: noise_scale * relative_noise(maps, box))
    tile = partial(_deconvolve_tile, data, noise, psf.on_pixels(binning * np.eye(2)), fwhm / binning, binning)
    image, support = workspace.computed("deconvolve", maps.box, _TILE * min(binning, 3), tile)

    best = max(float(np.nanmax(support[strip.slices], initial=0)) for strip in strips(maps.box))
    problems = input_problems(maps, psf)
    summary = [f"beam: {_length(fwhm, grid)}, from a PSF of {_length(psf.fwhm, grid)}"]
    if best >= SUPPORTED:
        summary.append(
            f"the signal supports it where the image SUPPORT is above {SUPPORTED:g}; its peak is {best:.3g}"
        )
    elif fwhm < psf.fwhm:
        problems.append(_unsupported(maps.name, fwhm, psf.fwhm, best))
    cards = beam_cards(fwhm, sky_matrix(maps.keywords))
    header = partial(output_header, "deconvolved", maps.keywords, maps.keywords, cards=cards)
    layers = [Layer("SHARP", image, header(maps.unit)), Layer("SUPPORT", support, header(""))]
    values = {
        "image": maps.name,
        "psf": psf.name,
        "psf_fwhm": psf.fwhm,
        "psf_error": psf.uncertainty,
        "fwhm": fwhm,
    }
    return Outcome(Product(layers, {"PARAMETERS": parameters_table(values, problems)}), summary, problems)


def _deconvolve_tile(
    whole: TiledImage, whole_noise: TiledImage, psf: Psf, fwhm: float, cell: int, core: Box
) -> list[Array]:
    """Return the deconvolved image and its support over a box. The PSF and the FWHM are in bins of `cell`."""
    margin = math.ceil(REACH * max(psf.fwhm, fwhm / 2)) * cell
    block = core.grown((margin, margin)).overlap(whole.box).aligned(cell)
    image, noise = (read_box(each, whole.box, block, float) for each in (whole, whole_noise))
    # A bin that lacks pixels is left out, since their mean would not lie at its centre.
    found = deconvolve_array(binned(image, cell), binned(noise, cell) / cell, psf, fwhm)
    inner = core.within(block).slices
    if cell == 1 or np.isnan(found[0]).all():
        return [each.repeat(cell, 0).repeat(cell, 1)[inner] for each in found]
    places = (np.mgrid[inner] + 0.5) / cell - 0.5
    # A bin's mean is that of its pixels, so the flux of each comes back unchanged.
    planes = [
        ndimage.map_coordinates(filled_from_nearest(each), places, order=5, mode="nearest") for each in found
    ]
    is_known = np.isfinite(image) | np.isfinite(found[0]).repeat(cell, 0).repeat(cell, 1)
    return [np.where(is_known[inner], plane, np.nan) for plane in planes]


def _beam_width(beam: SharpBeam, psf: Psf, grid: SkyGrid) -> float:
    """Return the FWHM of the new beam in pixels."""
    fwhm = beam.fwhm or max(psf.fwhm / 2, _NARROWEST)
    if beam.fwhm_arcsec:
        grid.require_wcs("to turn arcseconds into pixels; give --fwhm")
        fwhm = beam.fwhm_arcsec / grid.scale
    if not _NARROWEST <= fwhm <= _WIDEST * psf.fwhm:
        limits = f"from {_length(_NARROWEST, grid)} to {_length(_WIDEST * psf.fwhm, grid)}"
        raise InputError(
            f"the beam's FWHM must be {limits}, not {_length(fwhm, grid)}", code="usage", file=grid.name
        )
    return fwhm


def _noise_scale(maps: Maps, cell: int) -> float:
    """Return the factor from the image's noise map to the white noise that would disturb a star as much.

    It is measured in bins of this side, which hold the noise that neighbouring pixels share.
    """
    boxes = sample_boxes(Frame(maps.name, maps.measured, NO_THROW), 128 * cell)
    samples = []
    for box in boxes:
        image = maps.read(maps.measured, box)
        # A pedestal would turn the steps of the noise map into structure, which would pass for noise.
        samples.append(binned_finite((image - median(image)) / relative_noise(maps, box), cell, cell, float))
    samples = [sample for sample in samples if np.isfinite(sample).any()]
    extent = max((np.nanmax(sample) - np.nanmin(sample) for sample in samples), default=0)
    if not extent:
        raise InputError(
            "is blank or flat, so there is nothing to deconvolve", code="no-data", file=maps.name
        )
    measured = cell * np.median([estimate_noise(Frame(maps.name, sample, NO_THROW)) for sample in samples])
    return float(max(measured, _LEAST_NOISE * extent, 1 if maps.noise_from else 0))


def _unsupported(name: str, fwhm: float, psf_fwhm: float, best: float) -> Problem:
    # The change that a beam makes to the data grows as the square of its width.
    needed = fwhm * math.sqrt(SUPPORTED / best) if best else math.inf
    remedy = "use the image as it was"
    if needed < psf_fwhm:
        remedy = f"its brightest part would support about --fwhm {needed:.2g}"
    cause = f"its signal is too weak or too smooth to show detail of {fwhm:.3g} pixels, so that is a guess"
    return doubtful("beam-unsupported", cause, remedy, file=name, fwhm=fwhm, support=best)


def _length(pixels: float, grid: SkyGrid) -> str:
    return f"{pixels:.3g} pixels" if grid.wcs is None else f"{pixels:.3g} pixels ({pixels * grid.scale:.3g}″)"
