"""`match`, from opened images to its output: one grid, one beam, one unit and one pointing."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units

from ..catalogue.images.flux_units import units_of
from ..catalogue.images.maps import Maps
from ..catalogue.psf.shape import Psf, interpolated
from ..core.box import Box
from ..core.errors import InputError
from ..core.frame import Array
from ..core.log import quietly
from ..core.problems import Problem, doubtful, note
from ..frames.mosaic import OutputGrid, bounds, carry, jacobian, outline
from ..io.bands import band_of
from ..io.headers import Keywords
from ..io.images import Image
from ..io.output import Layer, Product
from ..io.scratch import TiledImage
from ..io.units import conversion, is_per_pixel, parse_unit
from ..io.wcs import build_wcs, matrix_at, wcs_cards
from ..options.psf import MatchOptions
from .band import MatchedBand, equivalent_noise, matching_kernel
from .headers import Outcome, beam_cards, input_problems, output_header, parameters_table, stated_beam_area
from .offsets import Shift, View, offset_of
from .tiles import Workspace

_FEWEST_SAMPLES, _WIDENED = 1.5, 2.0
"""The least FWHM, in pixels of the grid, at which sampling keeps the flux, and the one chosen below that."""
_NARROWER = 0.98
"""The share of the widest PSF's FWHM down to which a beam still counts as that wide."""
_WORST_MISMATCH = 0.03
"""The share of a star's peak by which its matched image may differ from the beam without a warning."""
_TILE = 512
"""The side of a tile, in pixels of the grid or of the image, whichever are smaller."""


class _Placed:
    """An image with its PSF, as it lies on the grid."""

    def __init__(self, maps: Maps, psf: Psf, grid: OutputGrid) -> None:
        self.maps = maps
        self.psf = psf
        own, common = build_wcs(maps.keywords, maps.name), build_wcs(grid.cards, "the grid")
        with quietly():
            corners = carry(outline(maps.box), own, common)
            self.steps = jacobian(maps.box, own, common)
            """The step on the grid for one along each of the image's axes."""
        if not (np.isfinite(corners).all() and bounds(corners).overlap(Box.of(grid.shape)).area):
            remedy = "give images of one field, or a larger grid with --grid"
            raise InputError("lies off the grid", remedy, code="pointings-differ", file=maps.name)
        self.box = bounds(corners).overlap(Box.of(grid.shape))
        self.pixel = math.sqrt(abs(np.linalg.det(self.steps)))
        """The side of the image's pixels, in those of the grid."""
        self.fwhm = psf.fwhm * self.pixel
        """The PSF's width, in pixels of the grid."""


def match_bands(
    images: Sequence[Maps],
    psfs: Sequence[Psf],
    grid: OutputGrid,
    leader: Image | None,
    options: MatchOptions,
    workspace: Workspace,
) -> Outcome:
    """Put images on one grid, beam and pointing. `leader` is the map that gave the grid, if one did."""
    placed = [_Placed(maps, psf, grid) for maps, psf in zip(images, psfs, strict=True)]
    top, bottom, left, right = placed[0].box
    matrix = matrix_at(build_wcs(grid.cards, "the grid"), (left + right) / 2, (top + bottom) / 2)
    scale = math.sqrt(abs(np.linalg.det(matrix)))
    problems = [problem for each in placed for problem in input_problems(each.maps, each.psf)]
    beam, beam_steps, fwhm = _common_beam(placed, options.fwhm_arcsec, scale, problems)
    cards = beam_cards(fwhm, matrix)
    summary = [f"beam: {fwhm * scale:.3g}″ ({fwhm:.3g} pixels), from {beam.name}"]
    references = [View.of_map(leader, scale, fwhm)] if leader else []
    layers, rows = [], []
    for number, (each, (unit, factor)) in enumerate(zip(placed, _units(placed, scale), strict=True), 1):
        name = each.maps.name
        on_own_pixels = _resampled(beam, np.linalg.solve(beam_steps, each.steps))
        band = _band(each, on_own_pixels, factor, grid, workspace, problems)
        shift, reference = Shift(0.0, 0.0, 0.0), ""
        if options.register and references:
            found = offset_of(View(name, each.box, fwhm, band.on_grid), references, scale)
            if isinstance(found, Problem):
                problems.append(found)
            else:
                shift, reference = found
                band = replace(band, offset=(shift.dx, shift.dy), offset_error=shift.error / each.pixel)
        # Bands resemble each other more than they do an outside map, so that comes last.
        references.insert(number - 1, View(name, each.box, fwhm, band.on_grid))
        side = math.ceil(_TILE * min(each.pixel, 1))
        values, errors = workspace.computed("match", Box.of(grid.shape), side, band)
        header = output_header("matched", each.maps.keywords, grid.cards, unit, cards)
        layers += [Layer("SCI", values, header, number), Layer("ERR", errors, header, number)]
        east, north = (-matrix @ shift[:2]).tolist() if reference else (0.0, 0.0)
        error = shift.error * scale if reference else math.nan
        rows.append({
            "FILE": name, "WAVELENGTH": band_of(each.maps.keywords).wavelength,
            "PSF": each.psf.name, "PSF_FWHM": each.fwhm * scale, "PSF_ERROR": float(each.psf.uncertainty),
            "MOVED_EAST": east, "MOVED_NORTH": north, "MOVED_ERROR": error, "REFERENCE": reference,
        })  # fmt: skip
        moved = (
            f"moved {east:.2f}″ east and {north:.2f}″ north (± {error:.2f}″)" if reference else "not moved"
        )
        if reference and math.hypot(east, north) < 2 * error:
            moved += ", which may be noise; --no-register keeps the header's pointing"
        summary.append(f"SCI,{number}: {name}, with a PSF of {each.fwhm * scale:.3g}″, {moved}")
    on_grid = _resampled(beam, np.linalg.inv(beam_steps)).astype(np.float32)
    bare = output_header("matched", Keywords(), Keywords(), "", {})
    layers.append(Layer("BEAM", TiledImage.of(on_grid), bare))
    tables: dict[str, dict[str, list[Any]]] = {
        "BANDS": {column: [row[column] for row in rows] for column in rows[0]},
        "PARAMETERS": parameters_table({"beam": beam.name, "grid": options.grid}, problems),
    }
    return Outcome(Product(layers, tables), summary, problems)


def _common_beam(
    placed: Sequence[_Placed], fwhm_arcsec: float | None, scale: float, problems: list[Problem]
) -> tuple[Psf, Array, float]:
    """Return the beam, the steps on the grid for those of its pixels, and its FWHM on the grid."""
    widest = max(placed, key=lambda each: each.fwhm)
    if not fwhm_arcsec and widest.fwhm >= _FEWEST_SAMPLES:
        return widest.psf, widest.steps, widest.fwhm
    fwhm = fwhm_arcsec / scale if fwhm_arcsec else _WIDENED
    least, most = max(widest.fwhm, _FEWEST_SAMPLES), max(max(each.box.shape) for each in placed) / 2
    if not fwhm_arcsec:
        cause = (
            f"the beam was widened to {fwhm * scale:.3g}″, since the grid's pixels are too large for the PSFs"
        )
        problems.append(note("beam-widened", cause, fwhm_arcsec=fwhm * scale))
    elif not _NARROWER * least <= fwhm <= most:
        allowed = f"{least * scale:.3g}″ to {most * scale:.3g}″"
        raise InputError(
            f"its PSF and the grid allow a beam of {allowed}, not {fwhm_arcsec:g}″",
            "give --fwhm-arcsec in that range, or leave it out",
            code="usage",
            file=widest.maps.name,
        )
    # Eight samples across the FWHM can be interpolated to any pixels.
    gaussian = replace(Psf.gaussian(8), name=f"a Gaussian of {fwhm * scale:.3g} arcsec")
    return gaussian, np.eye(2) * fwhm / gaussian.fwhm, fwhm


def _resampled(beam: Psf, steps: Array) -> Array:
    """Return the beam's values on other pixels. Unlike a PSF, it is not averaged over them."""
    half = max(round(beam.half / math.sqrt(abs(np.linalg.det(steps)))), 1)
    image = interpolated(beam.image, (beam.half, beam.half), half, steps)
    return np.asarray(image / image.sum())


def _band(
    placed: _Placed,
    beam: Array,
    factor: float,
    grid: OutputGrid,
    workspace: Workspace,
    problems: list[Problem],
) -> MatchedBand:
    """Return an image, ready to be drawn under a beam that is given on its own pixels."""
    maps, psf = placed.maps, placed.psf
    kernel, mismatch = matching_kernel(psf, beam)
    if mismatch > _WORST_MISMATCH:
        cause = f"its PSF can be matched to the beam only to {mismatch:.0%} of a star's peak"
        remedy = "give a brighter star with --psf, or a wider beam with --fwhm-arcsec"
        problems.append(doubtful("beam-mismatch", cause, remedy, file=maps.name, share=mismatch))
    noise = equivalent_noise(maps, kernel)
    return MatchedBand(
        image=workspace.copied(maps.box, lambda box: factor * maps.read(maps.measured, box)),
        noise=workspace.copied(maps.box, lambda box: factor * noise(box)),
        psf=psf,
        kernel=kernel,
        beam_error=math.hypot(mismatch, psf.flux_error, psf.noise * np.linalg.norm(kernel) / beam.max()),
        wcs=wcs_cards(maps.keywords),
        grid=grid.cards,
    )


def _units(placed: Sequence[_Placed], scale: float) -> list[tuple[str, float]]:
    """Return each image's unit on the grid, and the factor into it. It is the first's wherever it can be."""
    found: list[tuple[str, float]] = []
    for each in placed:
        # This refuses magnitudes.
        units_of(each.maps, has_wcs=True)
        text, factor = each.maps.unit, 1.0
        unit = parse_unit(text)
        if unit is not None and units.beam in unit.bases:
            # The common beam need not be a Gaussian, so BMAJ and BMIN could not give its area.
            unit = unit * units.beam / units.pix
            text, factor = unit.to_string(), 1 / stated_beam_area(each.maps)
        if unit is None or is_per_pixel(unit):
            factor /= each.pixel**2
        first = parse_unit(found[0][0]) if found else None
        into_first = None if unit is None or first is None else conversion(unit, first, scale**2, scale**2)
        found.append((found[0][0], factor * into_first) if into_first else (text, factor))
    return found
