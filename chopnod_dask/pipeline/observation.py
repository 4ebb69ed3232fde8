"""From the user's files or arrays to frames on one grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.box import Shape
from ..core.errors import InputError
from ..core.frame import Frame
from ..core.limits import check_frame_count, pattern_fault
from ..core.reading import ReadOptions, with_nod
from ..files.arrays import array_image
from ..files.descriptive import descriptive_header
from ..files.images import Image, open_input
from ..instruments.generic import carded_pattern
from .report import Report

if TYPE_CHECKING:
    from astropy.io.fits import Header


@dataclass(frozen=True)
class Observation:
    """The frames of one field, ready to be reconstructed."""

    frames: list[Frame]
    shape: Shape
    header: Header
    """The grid's WCS, the unit and the descriptive cards, all valid."""
    mosaic: bool
    """Whether the frames were placed on a common grid, so that each covers only part of it."""
    reports: list[Report]
    warnings: list[str]


def load_observation(inputs: Sequence[str], options: ReadOptions, scratch: Path) -> Observation:
    check_frame_count(len(inputs))
    return _observe([open_input(str(spec), scratch, options.hdu).image() for spec in inputs], options)


def observe_arrays(images: Sequence[Any], options: ReadOptions) -> Observation:
    check_frame_count(len(images))
    return _observe([array_image(image, f"frame {k}") for k, image in enumerate(images, 1)], options)


def _observe(images: list[Image], options: ReadOptions) -> Observation:
    frames, reports, first = [], [], images[0]
    shape = first.pixels.shape[0], first.pixels.shape[1]
    for image, own in zip(images, options.for_each(len(images)), strict=True):
        if image.pixels.shape != shape:
            raise InputError(f"{image.name}: its shape differs from that of {first.name}")
        throw, nod = own.throw and own.throw[0], own.nod and own.nod[0]
        pattern = with_nod(throw, nod or None) if throw else carded_pattern(image)
        if pattern is None:
            raise InputError(f"{image.name}: the header gives no throw; pass --throw DX,DY")
        if fault := pattern_fault(pattern):
            raise InputError(f"{image.name}: {fault}")
        frames.append(Frame(image.name, image.pixels, pattern, image.variance, 2.0 if own.halved else 1.0))
        reports.append(
            Report(
                name=image.name,
                shape=shape,
                reader="image",
                pattern=pattern,
                throw_from="--throw" if throw else "CHOPDX and CHOPDY",
                measured=None,
                halved=bool(own.halved),
                unit=image.unit,
                has_variance=image.variance is not None,
            )
        )
    header = descriptive_header([image.keywords for image in images], first.keywords, first.unit)
    return Observation(frames, shape, header, False, reports, [])
