"""`deconvolve` and `match`, from the user's images and options to their outputs."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ..catalogue.images.maps import Maps, open_maps
from ..catalogue.psf.shape import Psf
from ..core.errors import InputError, usage_error
from ..core.limits import shape_text
from ..core.paths import input_path
from ..frames.mosaic import OutputGrid, read_grid
from ..frames.unchopped import read_map
from ..imaging.sample import has_data
from ..io.files import check_output
from ..io.images import Image
from ..io.wcs import wcs_cards
from ..options.psf import MatchOptions, PsfOptions, SharpBeam
from ..resolution.headers import Outcome, input_psfs
from ..resolution.matching import match_bands
from ..resolution.sharpening import sharpen
from ..resolution.tiles import Workspace

_LEAST_SIDE = 3
"""The least side of an image, in FWHM of its PSF."""


def check_files(output: Path | None, given: Sequence[object], *, overwrite: bool) -> None:
    """Refuse a file among `given` that does not exist, and an output that may not be written."""
    inputs = [input_path(each) for each in given if isinstance(each, Path)]
    if output:
        if output.suffix.lower() not in (".fits", ".fit", ".fts"):
            raise usage_error(f"{output}: the output's name must end in .fits")
        check_output(output, inputs, overwrite=overwrite)
    for path in inputs:
        if not path.exists():
            raise InputError("no such file", code="unreadable-file", file=path)


def run_deconvolve(
    images: Sequence[Path | Maps], psf: PsfOptions, beam: SharpBeam, workspace: Workspace
) -> Outcome:
    """Deconvolve the one image that is given."""
    (maps,), (own,) = _opened(images, psf, workspace.scratch)
    return sharpen(maps, own, beam, workspace)


def run_match(
    images: Sequence[Path | Maps], psf: PsfOptions, options: MatchOptions, workspace: Workspace
) -> Outcome:
    """Put the images on one grid, beam and pointing."""
    opened, psfs = _opened(images, psf, workspace.scratch)
    rows, columns = opened[0].box.shape
    grid = (
        read_grid(options.grid)
        if options.grid
        else OutputGrid(wcs_cards(opened[0].keywords), (rows, columns))
    )
    leader = _map_in(options.grid, workspace.scratch) if options.grid and options.register else None
    return match_bands(opened, psfs, grid, leader, options, workspace)


def _opened(
    images: Sequence[Path | Maps], options: PsfOptions, scratch: Path
) -> tuple[list[Maps], list[Psf]]:
    """Return the images and their PSFs, and refuse an image that could not show a star."""
    opened = [image if isinstance(image, Maps) else open_maps(image, scratch) for image in images]
    psfs = input_psfs(opened, options, scratch)
    for maps, psf in zip(opened, psfs, strict=True):
        if not has_data(maps.measured):
            raise InputError("has no valid pixel", code="no-data", file=maps.name)
        if min(maps.box.shape) < _LEAST_SIDE * psf.fwhm:
            cause = (
                f"its {shape_text(maps.box.shape)} pixels are too few for a PSF that is {psf.fwhm:.3g} wide"
            )
            raise InputError(
                cause, "give a larger image, or check the PSF", code="not-an-image", file=maps.name
            )
    return opened, psfs


def _map_in(grid: Path, scratch: Path) -> Image | None:
    """Return the image of a file that has given a grid, or None if the file is only a header."""
    try:
        return read_map(str(grid), scratch)
    except InputError:
        return None
