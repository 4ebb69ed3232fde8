"""Placing frames on one grid: as they are where they share it, by their WCS where they do not."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy

from ..core.beams import BeamPattern, Offset
from ..core.box import Box, Shape, section_box
from ..core.errors import InputError, reading
from ..core.frame import Array, Frame, Pixels
from ..core.limits import check_shape, pattern_fault, shape_text
from ..core.paths import input_path
from ..core.problems import Problem, doubtful
from ..imaging.filters import nearest_valid
from ..imaging.noise import estimate_noise
from ..io.headers import BLOCK, CARD, Keywords, opened, to_ascii
from ..io.images import Image, open_input
from ..io.pixels import Cropped, Section, read_part
from ..io.text import read_text
from ..io.units import conversion, is_per_pixel, parse_unit
from ..io.wcs import build_wcs, is_celestial, is_distorted, on_two_axes, pixel_area, wcs_cards, with_origin_at
from ..options.reading import ReadOptions

_ALIGNED = 0.02
"""Pixels by which two grids may differ and still be one."""
_MOST_MAGNIFIED = 20
"""How many pixels of the grid may span one of a frame. More would only multiply the work."""
_LARGEST_HEADER = 2**20
"""The most bytes of a header that is saved as text."""
_EMPTIEST = 50
"""How many times larger than its frames a mosaic may be before they are taken for different fields."""
_KEPT_THROWS = 2
"""How many throws beyond a given grid a frame's pixels are kept.

The first holds the negative beams of the grid's sky, and the second those of the sky on which these fall.
"""
_BLOCK = 256
"""The longest side of the blocks in which a frame is resampled, in pixels of the grid."""
_SPLINE_REACH = 8
"""Pixels after which a cubic spline has forgotten an edge, to 3e-5."""
_COARSER = 1.2
"""The ratio of pixel sizes above which interpolation would skip flux, so pixels are averaged instead."""


class OutputGrid(NamedTuple):
    """The WCS cards and the shape of the output."""

    cards: Keywords
    shape: Shape


def lay_out(
    images: Sequence[Image], frames: Sequence[Frame], options: ReadOptions
) -> tuple[OutputGrid, dict[int, Frame], bool, list[Problem]]:
    """Return the output's grid, the frames on it, whether they make a mosaic, and any warnings.

    The frames are under their indices, without those that miss the grid, and in the unit of the first.
    They may reach beyond a grid that the user gave, since its sources have their negative beams there.
    """
    first = images[0]
    placed = {}
    if options.grid is None and (options.aligned or _share_a_grid(images)):
        area = pixel_area(first.keywords) if any(image.unit != first.unit for image in images) else None
        for index, (image, frame) in enumerate(zip(images, frames, strict=True)):
            if frame.box != frames[0].box:
                own, wanted = shape_text(frame.box.shape), shape_text(frames[0].box.shape)
                cause = f"its shape ({own}) differs from that of {first.name} ({wanted})"
                raise InputError(cause, code="shapes-differ", file=image.name)
            placed[index] = replace(frame, scale=frame.scale * unit_factor(image, first, area, area))
        return OutputGrid(wcs_cards(first.keywords), frames[0].box.shape), placed, False, []

    grid = read_grid(options.grid) if options.grid else _common_grid(images)
    target = build_wcs(grid.cards, "the grid")
    grid_area = target.proj_plane_pixel_area().to_value("arcsec2")
    problems = []
    for index, (image, frame) in enumerate(zip(images, frames, strict=True)):
        moved, zoom = _place(frame, image.keywords, grid, target)
        if moved is None:
            problems.append(doubtful("off-grid", "lies outside the grid and is left out", file=image.name))
            continue
        factor = unit_factor(image, first, grid_area / zoom**2, grid_area)
        placed[index] = replace(moved, scale=moved.scale * factor, noise=moved.noise * abs(factor))
        if abs(zoom - 1) > 0.005 and parse_unit(image.unit) is None:
            cause = "has no known unit, so its values are taken as surface brightness"
            problems.append(doubtful("unknown-unit", cause, file=image.name))
    if not placed:
        raise InputError(f"{options.grid}: no frame lies on this grid", code="off-grid")
    return grid, placed, True, problems


def _share_a_grid(images: Sequence[Image]) -> bool:
    first = images[0]
    cards = wcs_cards(images[0].keywords)
    others = [image for image in images[1:] if wcs_cards(image.keywords) != cards]
    same_shape = all(tuple(image.pixels.shape) == tuple(first.pixels.shape) for image in images)
    if not others:
        return same_shape or not is_celestial(cards)
    unplaced = next((image for image in (first, *others) if not is_celestial(image.keywords)), None)
    if unplaced:
        other = others[0] if unplaced is first else first
        raise InputError(
            f"{unplaced.name}: its WCS differs from that of {other.name}, and is not a celestial one "
            "by which to place it; pass --aligned if the frames match pixel for pixel",
            code="pointings-differ",
            options={"aligned": "yes"},
        )
    points = outline(Box.of(first.pixels.shape))
    target = build_wcs(cards, first.name)
    moved = (carry(points, build_wcs(image.keywords, image.name), target) for image in others)
    return same_shape and all(np.abs(each - points).max() <= _ALIGNED for each in moved)


def _place(frame: Frame, keywords: Keywords, grid: OutputGrid, target: Any) -> tuple[Frame | None, float]:
    """Return the frame over its footprint on the grid, if any, and a grid pixel's side in its own pixels."""
    wcs = build_wcs(keywords, frame.name)
    points = outline(frame.box)
    moved = carry(points, wcs, target)
    if not (np.isfinite(moved).all() and bounds(moved).overlap(Box.of(grid.shape)).area):
        return None, 1.0
    shift = np.rint(moved - points)[:, :1]
    is_shifted = np.abs(moved - points - shift).max() <= _ALIGNED
    turn = np.eye(2) if is_shifted else jacobian(frame.box, wcs, target)
    magnification = math.sqrt(abs(np.linalg.det(turn)))
    reach = math.ceil(_KEPT_THROWS * magnification * math.hypot(*frame.pattern.reach))
    box = bounds(moved).overlap(Box.of(grid.shape).grown((reach, reach)))
    if frame.saturated:
        cores = np.array(frame.saturated).T
        x, y = carry(cores[:2], wcs, target).tolist()
        frame = replace(frame, saturated=tuple(zip(x, y, (cores[2] * magnification).tolist(), strict=True)))
    if is_shifted:
        return cropped(replace(frame, origin=(int(shift[1, 0]), int(shift[0, 0]))), box), 1.0
    if magnification > _MOST_MAGNIFIED:
        cause = f"its pixels are {magnification:.0f} times as wide as those of the mosaic's grid"
        remedy = "check its WCS, or give a coarser grid with --grid"
        raise InputError(cause, remedy, code="pixels-differ", file=frame.name, factor=magnification)
    zoom = 1 / magnification
    return resampled(frame, wcs_cards(keywords), grid.cards, box, turn, zoom), zoom


def cropped(frame: Frame, box: Box) -> Frame:
    """Return the part of a frame that lies in a box of the grid. No pixel is read."""
    box = box.overlap(frame.box)
    part = box.within(frame.box)
    variance = None if frame.variance is None else Cropped(frame.variance, part)
    return replace(frame, pixels=Cropped(frame.pixels, part), variance=variance, origin=(box.top, box.left))


def overhang(frames: Sequence[Frame], shape: Shape) -> Shape:
    """Return the most rows and columns by which the frames reach beyond either side of the grid."""
    boxes = [frame.box for frame in frames]
    rows = max(max(-box.top, box.bottom - shape[0], 0) for box in boxes)
    return rows, max(max(-box.left, box.right - shape[1], 0) for box in boxes)


def resampled(frame: Frame, wcs: Keywords, grid: Keywords, box: Box, turn: Array, zoom: float) -> Frame:
    """Return a frame as it fills a box of a grid, on which `turn` gives a step along its x and its y.

    `zoom` is the side of a grid pixel, in pixels of the frame. Surface brightness is conserved.
    """

    def turned(offset: Offset) -> Offset:
        dx, dy = (turn @ offset).round(4).tolist()
        return dx, dy

    pattern = BeamPattern(turned(frame.pattern.chop), frame.pattern.nod and turned(frame.pattern.nod))
    fault = pattern_fault(pattern) if frame.pattern.has_throw else None
    if fault:
        raise InputError(f"{frame.name}: on the mosaic's grid, {fault}", code="bad-throw")
    source = _Resampling(frame.pixels, frame.variance, wcs, grid, box, zoom)
    return replace(
        frame,
        pixels=_Reprojected(source),
        variance=None if frame.variance is None else _Reprojected(source, variance=True),
        pattern=pattern,
        origin=(box.top, box.left),
        # Resampling smooths the noise, so it is measured before, unless the frame came resampled.
        noise=estimate_noise(frame) / zoom if frame.oversampling == 1 else 0.0,
        channel_period=None,
        oversampling=frame.oversampling / zoom,
    )


def unit_factor(image: Image, first: Image, area: float | None, grid_area: float | None) -> float:
    """Return what turns `image` into the unit of `first` on the grid. Areas are of a pixel, in arcsec²."""
    resized = area is not None and grid_area is not None and area != grid_area
    if image.unit == first.unit and not resized:
        return 1.0
    own, wanted = parse_unit(image.unit), parse_unit(first.unit)
    why = "and one cannot be converted to the other"
    if own is not None and wanted is not None:
        factor = conversion(own, wanted, area, grid_area)
        if factor is not None:
            return factor
        if is_per_pixel(own) != is_per_pixel(wanted) and conversion(own, wanted, 1, 1):
            why = "without a WCS to give the area of a pixel"
    elif image.unit.lower() == first.unit.lower():
        return 1.0
    ours, theirs = (repr(each.unit) if each.unit else "none" for each in (image, first))
    cause = f"its unit ({ours}) differs from that of {first.name} ({theirs}), {why}"
    raise InputError(cause, code="units-differ", file=image.name)


def read_grid(path: Path) -> OutputGrid:
    """Return the WCS and size of a FITS image, or of a header saved as text."""
    name = str(path)
    keywords = _text_header(input_path(path))
    if keywords is not None:
        rows, columns = (keywords.number(key) for key in ("NAXIS2", "NAXIS1"))
        if not rows or not columns:
            raise InputError(f"{name}: a grid's header needs NAXIS1 and NAXIS2", code="bad-wcs")
        shape: tuple[int, ...] = int(rows), int(columns)
    else:
        file = open_input(name, None)
        hdu = file.science()
        keywords = file.keywords_of(hdu)
        shape = hdu.shape[-2:]
    check_shape(name, shape)
    build_wcs(keywords, name)
    return OutputGrid(wcs_cards(keywords), (shape[0], shape[1]))


def _common_grid(images: Sequence[Image]) -> OutputGrid:
    """Extend the first frame's grid if the others are only shifted, or else take the finest with north up."""
    from reproject.mosaicking import find_optimal_celestial_wcs

    def fields() -> Iterator[tuple[Box, Any]]:
        # Each pass builds them anew, since a WCS takes several times the memory of all else of a frame.
        return ((Box.of(image.pixels.shape), build_wcs(image.keywords, image.name)) for image in images)

    _, first = next(fields())
    turns = [jacobian(box, wcs, first) for box, wcs in fields()]
    for image, turn in zip(images, turns, strict=True):
        if not np.isfinite(turn).all():
            cause = f"lies too far from {images[0].name} to share a mosaic with it"
            raise InputError(cause, code="pointings-differ", file=image.name)
    if np.allclose(turns, np.eye(2), rtol=0, atol=2e-3) and not is_distorted(images[0].keywords):
        cards = wcs_cards(images[0].keywords)
    else:
        shaped = [(box.shape, wcs) for box, wcs in fields()]
        optimal, _ = find_optimal_celestial_wcs(shaped, negative_lon_cdelt=True)
        cards = wcs_cards(Keywords.of(optimal.to_header()))
    target = build_wcs(cards, images[0].name)
    outlines = [carry(outline(box), wcs, target) for box, wcs in fields()]
    whole = bounds(np.nan_to_num(np.concatenate(outlines, axis=1), nan=1e9))
    if whole.area > _EMPTIEST * sum(bounds(np.nan_to_num(points)).area for points in outlines):
        apart = [np.abs(points[:, 0] - outlines[0][:, 0]).max() for points in outlines]
        raise InputError(
            f"{images[int(np.argmax(apart))].name}: lies so far from {images[0].name} that their mosaic "
            "would be almost empty; reconstruct the fields apart, or give --grid",
            code="pointings-differ",
            options={"grid": "VALUE"},
        )
    check_shape(f"the mosaic of {images[0].name}", whole.shape)
    return OutputGrid(with_origin_at(cards, whole.left, whole.top), whole.shape)


def jacobian(box: Box, source: Any, target: Any) -> Array:
    """Return the steps (dx, dy) in `target` for a step along x and along y, at the middle of a frame."""
    middle = np.array([[box.left + box.right - 1], [box.top + box.bottom - 1]]) / 2
    points = carry(middle + np.array([[1, -1, 0, 0], [0, 0, 1, -1]]), source, target)
    return (points[:, 0::2] - points[:, 1::2]) / 2


def _text_header(path: Path) -> Keywords | None:
    """Return the cards of a file with one to a line, as Montage and SWarp write it, and None for others."""
    with reading(path):
        if not path.is_file():
            return None
    with opened(path, str(path)) as file:
        start = file.read(BLOCK)
    if b"\n" not in start and b"\r" not in start:
        return None
    # The cards of a WCS are ASCII, so the code page of a comment does not matter.
    lines = read_text(path, limit=_LARGEST_HEADER, errors="replace").split("\n")
    cards = (" = ".join(map(str.strip, line.split("=", 1))).replace(" =", "=", 1) for line in lines)
    header = "".join(to_ascii(card)[:CARD].ljust(CARD) for card in cards)
    return on_two_axes(Keywords.parse(header.encode()), ())


@dataclass(frozen=True, eq=False)
class _Resampling:
    """A frame's pixels and variance, with the arguments of `resampled`."""

    pixels: Pixels
    variance: Pixels | None
    wcs: Keywords
    grid: Keywords
    box: Box
    zoom: float


@dataclass(frozen=True)
class _Reprojected:
    """The pixels of a `_Resampling`, or their variance.

    Blocks are fixed on the grid, so a pixel's value does not depend on the section that is asked for.
    """

    source: _Resampling
    variance: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.box.shape

    def __getitem__(self, section: Section, /) -> Array:
        wanted = section_box(section, self.shape)
        image = np.empty(wanted.shape)
        # Blocks are smaller on a coarse grid, to bound the part of the frame that each one reads.
        most = max(min(_BLOCK, int(4 * _BLOCK / self.source.zoom)), 1)
        sides = [math.ceil(length / math.ceil(length / most)) for length in self.shape]
        for top in range(wanted.top - wanted.top % sides[0], wanted.bottom, sides[0]):
            for left in range(wanted.left - wanted.left % sides[1], wanted.right, sides[1]):
                block = Box.of((sides[0], sides[1]), (top, left)).overlap(Box.of(self.shape))
                shared = block.overlap(wanted)
                values = _resample(self.source, block)[self.variance]
                image[shared.within(wanted).slices] = values[shared.within(block).slices]
        return image


def outline(box: Box) -> Array:
    """Return points (x, y) along the outer edges of a box's pixels."""
    x, y = np.linspace(box.left, box.right, 9) - 0.5, np.linspace(box.top, box.bottom, 9) - 0.5
    points = np.array(np.meshgrid(x, y))
    return np.concatenate([points[:, 0], points[:, -1], points[:, :, 0], points[:, :, -1]], axis=1)


def carry(points: Array, source: Any, target: Any) -> Array:
    """Carry points (x, y) from the pixels of one WCS to those of another; NaN where the other has none."""
    from astropy.wcs import NoConvergence
    from astropy.wcs.utils import pixel_to_pixel

    try:
        return np.array(pixel_to_pixel(source, target, *points))
    except NoConvergence:
        return np.full(points.shape, np.nan)


def bounds(points: Array) -> Box:
    """Return the pixels whose centres lie within the extremes of the points."""
    left, top = points.min(axis=1)
    right, bottom = points.max(axis=1)
    return Box(math.ceil(top), math.floor(bottom) + 1, math.ceil(left), math.floor(right) + 1)


# A frame and its variance are read one after the other, and neighbouring tiles share blocks.
@functools.lru_cache(maxsize=48)
def _resample(source: _Resampling, block: Box) -> tuple[Array, Array]:
    from reproject import reproject_adaptive, reproject_interp

    target = build_wcs(
        with_origin_at(source.grid, source.box.left + block.left, source.box.top + block.top), ""
    )
    extent = Box.of(source.pixels.shape)
    margin = _SPLINE_REACH + math.ceil(3 * source.zoom)
    seen = carry(outline(Box.of(block.shape)), target, build_wcs(source.wcs, ""))
    cut = (bounds(seen) if np.isfinite(seen).all() else extent).grown((margin, margin))
    cut = cut.overlap(extent.grown((2, 2)))
    image = read_part(source.pixels, cut)
    missing = np.isnan(image)
    if missing.all():
        return (np.full(block.shape, np.nan),) * 2
    # A spline would spread NaN everywhere, so holes are filled now and marked again afterwards.
    nearest = nearest_valid(missing)
    # Along an edge, unlike around a dead pixel, the filling is too poor to interpolate next to.
    layers = [
        (missing | (scipy.ndimage.uniform_filter(missing.astype(np.float64), 3) > 0.3)).astype(np.float64)
    ]
    if source.variance is not None:
        layers.append(read_part(source.variance, cut)[nearest])
    wcs = build_wcs(with_origin_at(source.wcs, cut.left, cut.top), "")
    onto = {"output_projection": target, "shape_out": block.shape, "return_footprint": False}
    if source.zoom > _COARSER:
        stack = np.array([image[nearest], *layers])
        values, *rest = reproject_adaptive((stack, wcs), boundary_mode="ignore", **onto)
    else:
        values = reproject_interp((image[nearest], wcs), order="bicubic", **onto)
        rest = reproject_interp((np.array(layers), wcs), order="bilinear", **onto)
    values = np.where(rest[0] < 0.1, values, np.nan)
    # However many grid pixels share a frame's pixel, together they must weigh as much as it does.
    return values, (rest[-1] / source.zoom**2 if source.variance is not None else values)
