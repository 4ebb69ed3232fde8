"""Placing frames on one grid: as they are where they share it, by their WCS where they do not."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.beams import BeamPattern, Offset
from ...core.box import Box
from ...core.errors import InputError
from ...core.frame import Array, Frame
from ...core.limits import pattern_fault
from ...core.problems import Problem, doubtful
from ...imaging.noise import estimate_noise
from ...io.images import Image
from ...io.pixels import Cropped
from ...io.units import parse_unit
from ...io.wcs import build_wcs, is_celestial, pixel_area, wcs_cards
from ...options.reading import ReadOptions
from ..defects.saturation import Core
from .grid import Grid, common_grid, jacobian, read_grid
from .resampling import Reprojected, Resampling, bounds, carry, outline
from .units import unit_factor

_ALIGNED = 0.02
"""Pixels by which two grids may differ and still be one."""
_MOST_MAGNIFIED = 20
"""How many pixels of the grid may span one of a frame. More would only multiply the work."""


class Layout(NamedTuple):
    grid: Grid
    frames: list[Frame | None]
    """None for a frame that misses the grid."""
    mosaic: bool
    problems: list[Problem]


def lay_out(images: Sequence[Image], frames: Sequence[Frame], options: ReadOptions) -> Layout:
    """Each frame on the grid and in the unit of the first. `frames` are still on their own pixels."""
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
        return Layout(Grid(wcs_cards(first.keywords), frames[0].box.shape), placed, False, [])

    grid = read_grid(options.grid) if options.grid else common_grid(images)
    target = build_wcs(grid.cards, "the grid")
    placed, problems = [], []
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
    return Layout(grid, placed, True, problems)


def on_grid(cores: Sequence[Core], image: Image, grid: Grid) -> tuple[Core, ...]:
    """Circles on the pixels of a frame, as circles on those of its mosaic."""
    wcs, target = build_wcs(image.keywords, image.name), build_wcs(grid.cards, "the grid")
    zoom = math.sqrt(abs(np.linalg.det(jacobian(Box.of(image.pixels.shape), wcs, target))))
    places = carry(np.array(cores).T[:2], wcs, target).T.tolist()
    return tuple(Core(x, y, core.radius * zoom) for (x, y), core in zip(places, cores, strict=True))


def _share_a_grid(images: Sequence[Image]) -> bool:
    first, cards = images[0], wcs_cards(images[0].keywords)
    others = [image for image in images[1:] if wcs_cards(image.keywords) != cards]
    same_shape = all(tuple(image.pixels.shape) == tuple(first.pixels.shape) for image in images)
    if not others:
        return same_shape or not is_celestial(cards)
    if unplaced := next((image for image in (first, *others) if not is_celestial(image.keywords)), None):
        other = others[0] if unplaced is first else first
        raise InputError(
            f"{unplaced.name}: its WCS differs from that of {other.name}, and is not a celestial one "
            "by which to place it; pass --aligned if the frames match pixel for pixel",
            code="pointings-differ",
        )
    points, target = outline(Box.of(first.pixels.shape)), build_wcs(cards, first.name)
    moved = (carry(points, build_wcs(image.keywords, image.name), target) for image in others)
    return same_shape and all(np.abs(each - points).max() <= _ALIGNED for each in moved)


def _place(image: Image, frame: Frame, wcs: Any, grid: Grid, target: Any) -> tuple[Frame | None, float]:
    """The frame over its own footprint on the grid, and the side of a grid pixel in the frame's pixels."""
    points = outline(frame.box)
    moved = carry(points, wcs, target)
    if not np.isfinite(moved).all() or not (box := bounds(moved).overlap(Box.of(grid.shape))).area:
        return None, 1.0
    origin, shift = (box.top, box.left), np.rint(moved - points)[:, :1]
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
    """The frame as `source` lays it on a grid, on which `turn` gives a step along its x and its y."""
    nod = frame.pattern.nod and _turned(turn, frame.pattern.nod)
    pattern = BeamPattern(_turned(turn, frame.pattern.chop), nod)
    if frame.pattern.has_throw and (fault := pattern_fault(pattern)):
        raise InputError(f"{frame.name}: on the mosaic's grid, {fault}", code="bad-throw")
    spread = None if frame.variance is None else Reprojected(source, variance=True)
    # Resampling smooths the noise, so it is measured before.
    noise = estimate_noise(frame) / source.zoom
    origin = source.box.top, source.box.left
    return Frame(frame.name, Reprojected(source), pattern, spread, frame.scale, origin, noise)


def _turned(turn: Array, offset: Offset) -> Offset:
    dx, dy = (turn @ offset).round(4)
    return float(dx), float(dy)


def _size(frame: Frame) -> str:
    return " × ".join(map(str, reversed(frame.box.shape)))
