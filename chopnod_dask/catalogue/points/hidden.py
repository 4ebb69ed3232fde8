"""Finding the sources that show only once the brighter ones are subtracted."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from ...core.beams import Offset
from ...core.box import Box
from ...core.frame import Array
from ...imaging.peaks import WING_HEIGHT
from ...imaging.rebinning import from_bins, to_bins
from ..fluxes.displaced_beams import WORST_GHOST
from ..psf.shape import Psf
from .beams import beam_offsets
from .search import significance
from .tile import Tile, bin_side, cores, in_bins, is_within, with_rim

if TYPE_CHECKING:
    from ..fluxes.field import Field

_SHARPEST, _WIDEST = -0.2, 1.0
"""The limits of a new source's variance, over the PSF's. Beyond them lie hot pixels and nebulae's clumps."""
_MOVED = 0.25
"""The distance, in FWHM, beyond which a point's fitted place replaces its peak's, as in a close pair."""
_NEAR = 3.0
"""The distance, in FWHM, within which a source merges with another, or may be the leftover of its beam."""
_WING_REACH, _WING_MARGIN = 30.0, 3.0
"""How far a star's wings hide others, in FWHM, and by what factor those may be above the highest wings."""
_CLEAR = 8.0
"""The flux over its error that a new source needs. A bright star's stripes reach 7 on real frames."""


def with_hidden_sources(field: Field, psf: Psf, places: Array) -> Array:
    """Return the rows (x, y) of the sources that were found as peaks, and then of the hidden ones."""
    binning = bin_side(field.maps, psf)
    maps = in_bins(field.maps, binning)
    given = places
    psf, places = psf.on_pixels(np.eye(2) * binning), to_bins(given, binning)
    parts = []
    for core in cores(maps):
        rows = np.flatnonzero(is_within(places, with_rim(maps, psf, core)))
        parts.append((core, rows, places[rows]))
    results = np.vstack(field.on_parts(partial(_search, psf, binning), parts))
    is_new = results[:, 0] < 0
    sources = np.column_stack([places, np.zeros(len(places))])
    sources[results[~is_new, 0].astype(int)] = results[~is_new, 1:]
    sources = np.vstack([sources, results[is_new, 1:]])
    tree = KDTree(sources[:, :2])
    offsets = beam_offsets(maps)
    hidden = [new for new in sources[len(places) :] if _is_hidden(new, sources, tree, psf.fwhm, offsets)]
    found = np.vstack([sources[: len(places)], *hidden])[:, :2]
    # A place that has not moved must keep every bit, since its measurement is known by it.
    stayed = np.flatnonzero((found[: len(places)] == places).all(axis=1))
    found = from_bins(found, binning)
    found[stayed] = given[stayed]
    return found


def _is_hidden(new: Array, sources: Array, tree: KDTree, fwhm: float, offsets: set[Offset]) -> bool:
    """Return whether a source, as (x, y, flux), lies on another's wings and in no bright one's beam.

    Elsewhere, the search for peaks has judged it against the ripples around it, and has rejected it.
    """
    place, flux = new[:2], new[2]
    for offset in offsets:
        near = tree.query_ball_point(place + offset, _NEAR * fwhm)
        if flux < WORST_GHOST * sources[near, 2].max(initial=0):
            return False
    others = sources[tree.query_ball_point(place, _WING_REACH * fwhm)]
    distances = np.hypot(*(others[:, :2] - place).T) / fwhm
    is_under = (distances < _NEAR) | (flux * distances**3 < _WING_MARGIN * WING_HEIGHT * others[:, 2])
    return bool(np.any(is_under & (distances > 0)))


def _search(psf: Psf, binning: int, field: Field, part: tuple[Box, Array, Array]) -> Array:
    """Return the number, or -1 for a new source, and the x, y and flux of each source in a tile."""
    core, rows, places = part
    tile = Tile(in_bins(field.maps, binning), psf, places, core)
    found = []
    is_inside = is_within(places, core)
    for number, source in tile.listed.items():
        x, y, variance, *_ = source.figure
        has_moved = not variance and np.hypot(*(places[number] - (x, y))) > _MOVED * psf.fwhm
        if is_inside[number]:
            found.append((rows[number], *((x, y) if has_moved else places[number]), source.flux))
    for source in tile.found:
        if (
            _SHARPEST < source.figure.variance / tile.scene.psf_variance < _WIDEST
            and significance(source) > _CLEAR
        ):
            found.append((-1, *source.figure[:2], source.flux))
    return np.reshape(found, (-1, 4))
