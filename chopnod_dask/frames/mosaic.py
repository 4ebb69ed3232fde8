"""Placing frames on one grid: as they are where they share it, by their WCS where they do not."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.beams import BeamPattern, Offset
from ..core.box import Box, Shape, section_box
from ..core.errors import InputError, reading
from ..core.frame import Array, Frame, Pixels, read_box
from ..core.limits import check_shape, pattern_fault
from ..core.paths import input_path
from ..core.problems import Problem, doubtful
from ..imaging.noise import estimate_noise
from ..io.headers import BLOCK, CARD, Keywords, is_packed, to_ascii
from ..io.images import Image, open_input
from ..io.pixels import Cropped, Section
from ..io.text import read_text
from ..io.units import conversion, is_per_pixel, parse_unit
from ..io.wcs import build_wcs, is_celestial, is_distorted, on_two_axes, pixel_area, shifted, wcs_cards
from ..options.reading import ReadOptions
from .defects.saturation import Core

_ALIGNED = 0.02
"""Pixels by which two grids may differ and still be one."""
_MOST_MAGNIFIED = 20
"""How many pixels of the grid may span one of a frame. More would only multiply the work."""


_LARGEST_HEADER = 2**20
"""The most bytes of a header that is saved as text."""
_EMPTIEST = 50
"""How many times larger than its frames a mosaic may be before they are taken for different fields."""
_BLOCK = 256
_SPLINE_REACH = 8
"""Pixels after which a cubic spline has forgotten an edge, to 3e-5."""
_COARSER = 1.2
"""The ratio of pixel sizes above which interpolation would skip flux, so pixels are averaged instead."""


class PlacedFrames(NamedTuple):
    """The grid of the output, and the frames as they lie on it."""

    grid: OutputGrid
    frames: list[Frame | None]
    """The frames on the grid, with None for one that misses the grid."""
    mosaic: bool
    problems: list[Problem]


def lay_out(images: Sequence[Image], frames: Sequence[Frame], options: ReadOptions) -> PlacedFrames:
    """Return each frame on the grid and in the unit of the first. `frames` are still on their own pixels."""
    first = images[0]
    if options.grid is None and (options.aligned or _share_a_grid(images)):
        area = pixel_area(first.keywords) if any(image.unit != first.unit for image in images) else None
        placed: list[Frame | None] = []
        for image, frame in zip(images, frames, strict=True):
            if frame.box != frames[0].box:
                raise InputError(
                    f"{image.name}: its shape ({_size(frame)}) differs "
                    f"from that of {first.name} ({_size(frames[0])})",
                    code="shapes-differ",
                )
            placed.append(
                dataclasses.replace(frame, scale=frame.scale * unit_factor(image, first, area, area))
            )
        return PlacedFrames(OutputGrid(wcs_cards(first.keywords), frames[0].box.shape), placed, False, [])

    grid = read_grid(options.grid) if options.grid else common_grid(images)
    target = build_wcs(grid.cards, "the grid")
    placed = []
    problems = []
    for image, frame in zip(images, frames, strict=True):
        moved, zoom = _place(image, frame, build_wcs(image.keywords, image.name), grid, target)
        if moved is None:
            problems.append(doubtful("off-grid", "lies outside the grid and is left out", file=image.name))
            placed.append(None)
            continue
        grid_area = target.proj_plane_pixel_area().to_value("arcsec2")
        factor = unit_factor(image, first, grid_area / zoom**2, grid_area)
        placed.append(dataclasses.replace(moved, scale=moved.scale * factor, noise=moved.noise * abs(factor)))
        if abs(zoom - 1) > 0.005 and parse_unit(image.unit) is None:
            cause = "has no known unit, so its values are taken as surface brightness"
            problems.append(doubtful("unknown-unit", cause, file=image.name))
    if not any(placed):
        raise InputError(f"{options.grid}: no frame lies on this grid", code="off-grid")
    return PlacedFrames(grid, placed, True, problems)


def on_grid(cores: Sequence[Core], image: Image, grid: OutputGrid) -> tuple[Core, ...]:
    """Carry circles from the pixels of a frame to those of its mosaic."""
    wcs = build_wcs(image.keywords, image.name)
    target = build_wcs(grid.cards, "the grid")
    zoom = math.sqrt(abs(np.linalg.det(jacobian(Box.of(image.pixels.shape), wcs, target))))
    places = carry(np.array(cores).T[:2], wcs, target).T.tolist()
    return tuple(Core(x, y, core.radius * zoom) for (x, y), core in zip(places, cores, strict=True))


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
        )
    points = outline(Box.of(first.pixels.shape))
    target = build_wcs(cards, first.name)
    moved = (carry(points, build_wcs(image.keywords, image.name), target) for image in others)
    return same_shape and all(np.abs(each - points).max() <= _ALIGNED for each in moved)


def _place(image: Image, frame: Frame, wcs: Any, grid: OutputGrid, target: Any) -> tuple[Frame | None, float]:
    """Return the frame over its own footprint on the grid, and the side of a grid pixel in the frame's
    pixels.
    """
    points = outline(frame.box)
    moved = carry(points, wcs, target)
    if not np.isfinite(moved).all():
        return None, 1.0
    box = bounds(moved).overlap(Box.of(grid.shape))
    if not box.area:
        return None, 1.0
    origin = (box.top, box.left)
    shift = np.rint(moved - points)[:, :1]
    if np.abs(moved - points - shift).max() <= _ALIGNED:
        part = box.within(Box.of(frame.box.shape, (int(shift[1, 0]), int(shift[0, 0]))))
        variance = None if frame.variance is None else Cropped(frame.variance, part)
        return dataclasses.replace(
            frame, pixels=Cropped(frame.pixels, part), variance=variance, origin=origin
        ), 1.0
    turn = jacobian(frame.box, wcs, target)
    zoom = 1 / math.sqrt(abs(np.linalg.det(turn)))
    if zoom < 1 / _MOST_MAGNIFIED:
        raise InputError(
            f"its pixels are {1 / zoom:.0f} times as wide as those of the mosaic's grid",
            "check its WCS, or give a coarser grid with --grid",
            code="pixels-differ",
            file=image.name,
            factor=1 / zoom,
        )
    source = Resampling(frame.pixels, frame.variance, wcs_cards(image.keywords), grid.cards, box, zoom)
    return resampled(frame, source, turn), zoom


def resampled(frame: Frame, source: Resampling, turn: Array) -> Frame:
    """Return the frame as `source` lays it on a grid, on which `turn` gives a step along its x and its y."""
    nod = frame.pattern.nod and _turned(turn, frame.pattern.nod)
    pattern = BeamPattern(_turned(turn, frame.pattern.chop), nod)
    fault = pattern_fault(pattern) if frame.pattern.has_throw else None
    if fault:
        raise InputError(f"{frame.name}: on the mosaic's grid, {fault}", code="bad-throw")
    spread = None if frame.variance is None else Reprojected(source, variance=True)
    # Resampling smooths the noise, so it is measured before, unless the frame came resampled.
    noise = estimate_noise(frame) / source.zoom if frame.oversampling == 1 else 0.0
    origin = source.box.top, source.box.left
    return Frame(
        frame.name,
        Reprojected(source),
        pattern,
        spread,
        frame.scale,
        origin,
        noise,
        oversampling=frame.oversampling / source.zoom,
    )


def _turned(turn: Array, offset: Offset) -> Offset:
    dx, dy = (turn @ offset).round(4)
    return float(dx), float(dy)


def _size(frame: Frame) -> str:
    return " × ".join(map(str, reversed(frame.box.shape)))


def unit_factor(image: Image, first: Image, area: float | None, grid_area: float | None) -> float:
    """Return what turns `image` into the unit of `first` on the grid. Areas are of a pixel, in arcsec²."""
    resized = area is not None and grid_area is not None and area != grid_area
    if image.unit == first.unit and not resized:
        return 1.0
    own, wanted = parse_unit(image.unit), parse_unit(first.unit)
    if own is not None and wanted is not None:
        factor = conversion(own, wanted, area, grid_area)
        if factor is not None:
            return factor
        if is_per_pixel(own) != is_per_pixel(wanted) and conversion(own, wanted, 1, 1):
            raise _mismatch(image, first, "without a WCS to give the area of a pixel")
    elif image.unit.lower() == first.unit.lower():
        return 1.0
    raise _mismatch(image, first, "and one cannot be converted to the other")


def _mismatch(image: Image, first: Image, why: str) -> InputError:
    own, wanted = (repr(each.unit) if each.unit else "none" for each in (image, first))
    return InputError(
        f"{image.name}: its unit ({own}) differs from that of {first.name} ({wanted}), {why}",
        code="units-differ",
    )


class OutputGrid(NamedTuple):
    """The WCS cards and the shape of the output."""

    cards: Keywords
    shape: Shape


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


def common_grid(images: Sequence[Image]) -> OutputGrid:
    """Return the first frame's grid, extended, if the others are only shifted; else north up at the finest
    scale.
    """
    from reproject.mosaicking import find_optimal_celestial_wcs

    def fields() -> Iterator[tuple[Box, Any]]:
        """Yield each frame's box and WCS.

        They are built anew for each pass, since a WCS takes several times the memory of all else of a frame.
        """
        return ((Box.of(image.pixels.shape), build_wcs(image.keywords, image.name)) for image in images)

    _, first = next(fields())
    turns = [jacobian(box, wcs, first) for box, wcs in fields()]
    for image, turn in zip(images, turns, strict=True):
        if not np.isfinite(turn).all():
            raise InputError(
                f"{image.name}: lies too far from {images[0].name} to share a mosaic with it",
                code="pointings-differ",
            )
    if np.allclose(turns, np.eye(2), rtol=0, atol=2e-3) and not is_distorted(images[0].keywords):
        cards = wcs_cards(images[0].keywords)
    else:
        shaped = [(box.shape, wcs) for box, wcs in fields()]
        cards = wcs_cards(
            Keywords.of(find_optimal_celestial_wcs(shaped, negative_lon_cdelt=True)[0].to_header())
        )
    target = build_wcs(cards, images[0].name)
    outlines = [carry(outline(box), wcs, target) for box, wcs in fields()]
    whole = bounds(np.nan_to_num(np.concatenate(outlines, axis=1), nan=1e9))
    if whole.area > _EMPTIEST * sum(bounds(np.nan_to_num(points)).area for points in outlines):
        apart = [np.abs(points[:, 0] - outlines[0][:, 0]).max() for points in outlines]
        raise InputError(
            f"{images[int(np.argmax(apart))].name}: lies so far from {images[0].name} that their mosaic "
            "would be almost empty; reconstruct the fields apart, or give --grid",
            code="pointings-differ",
        )
    check_shape(f"the mosaic of {images[0].name}", whole.shape)
    return OutputGrid(shifted(cards, whole.left, whole.top), whole.shape)


def jacobian(box: Box, source: Any, target: Any) -> Array:
    """Return the steps (dx, dy) in `target` for a step along x and along y, at the middle of a frame."""
    middle = np.array([[box.left + box.right - 1], [box.top + box.bottom - 1]]) / 2
    points = carry(middle + np.array([[1, -1, 0, 0], [0, 0, 1, -1]]), source, target)
    return (points[:, 0::2] - points[:, 1::2]) / 2


def _text_header(path: Path) -> Keywords | None:
    """Return the cards of a header with one to a line, as Montage and SWarp write it; None for any other
    file.
    """
    with reading(path):
        if not path.is_file():
            return None
        with path.open("rb") as file:
            start = file.read(BLOCK)
    if is_packed(start) or not (b"\n" in start or b"\r" in start):
        return None
    # The cards of a WCS are ASCII, so the code page of a comment does not matter.
    lines = read_text(path, limit=_LARGEST_HEADER, errors="replace").split("\n")
    cards = (" = ".join(map(str.strip, line.split("=", 1))).replace(" =", "=", 1) for line in lines)
    return on_two_axes(
        Keywords.parse("".join(to_ascii(card)[:CARD].ljust(CARD) for card in cards).encode()), ()
    )


@dataclass(frozen=True, eq=False)
class Resampling:
    """A frame, and the box of a grid that it is to fill. Surface brightness is conserved."""

    pixels: Pixels
    variance: Pixels | None
    wcs: Keywords
    grid: Keywords
    box: Box
    zoom: float
    """The side of a grid pixel, in pixels of the frame."""


@dataclass(frozen=True)
class Reprojected:
    """The pixels of a `Resampling`, or their variance.

    Blocks are fixed on the grid, so a pixel's value does not depend on the section that is asked for.
    """

    source: Resampling
    variance: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.box.shape

    def __getitem__(self, section: Section, /) -> Array:
        wanted = section_box(section, self.shape)
        image = np.empty(wanted.shape)
        sides = [-(-length // -(-length // _block_side(self.source))) for length in self.shape]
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


def _block_side(source: Resampling) -> int:
    """Return the side of a block.

    It is smaller on a coarse grid, to bound the part of the frame that one block reads.
    """
    return max(min(_BLOCK, int(4 * _BLOCK / source.zoom)), 1)


# A frame and its variance are read one after the other, and neighbouring tiles share blocks.
@functools.lru_cache(maxsize=48)
def _resample(source: Resampling, block: Box) -> tuple[Array, Array]:
    from reproject import reproject_adaptive, reproject_interp
    from scipy.ndimage import uniform_filter

    from ..imaging.filters import nearest_valid

    target = build_wcs(shifted(source.grid, source.box.left + block.left, source.box.top + block.top), "")
    extent = Box.of(source.pixels.shape)
    margin = _SPLINE_REACH + math.ceil(3 * source.zoom)
    seen = carry(outline(Box.of(block.shape)), target, build_wcs(source.wcs, ""))
    cut = (bounds(seen) if np.isfinite(seen).all() else extent).grown((margin, margin))
    cut = cut.overlap(extent.grown((2, 2)))
    image = read_box(source.pixels, extent, cut, np.float64)
    missing = np.isnan(image)
    if missing.all():
        return (np.full(block.shape, np.nan),) * 2
    # A spline would spread NaN everywhere, so holes are filled now and marked again afterwards.
    nearest = nearest_valid(missing)
    # Along an edge, unlike around a dead pixel, the filling is too poor to interpolate next to.
    layers = [(missing | (uniform_filter(missing.astype(np.float64), 3) > 0.3)).astype(np.float64)]
    if source.variance is not None:
        layers.append(read_box(source.variance, extent, cut, np.float64)[nearest])
    wcs = build_wcs(shifted(source.wcs, cut.left, cut.top), "")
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
