"""From the user's files or arrays to frames on one grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.beams import BeamPattern
from ..core.box import Shape
from ..core.errors import InputError
from ..core.frame import Frame
from ..core.limits import check_frame_count
from ..files.arrays import array_image
from ..files.descriptive import descriptive_header
from ..files.images import open_input
from ..files.pixels import WeightedSum
from ..instruments.registry import Difference, differences_of_files, differences_of_images, refuse_spectrum
from ..measure.sample import has_data
from ..measure.throws.comparison import oriented
from ..options.reading import ReadOptions
from .inspection import Report
from .mosaic import lay_out
from .pattern import settle_pattern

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
    """Compressed and raw files are staged under `scratch`, which must outlive the frames."""
    return _observe(_read(inputs, options, scratch), options)


def observe_arrays(images: Sequence[Any], options: ReadOptions) -> Observation:
    """The same for NumPy arrays, quantities, CCDData and anything else that has a shape and sections."""
    check_frame_count(len(images))
    named = [array_image(image, f"frame {number}") for number, image in enumerate(images, 1)]
    return _observe(differences_of_images(named, options), options)


def inspect_frames(inputs: Sequence[str], options: ReadOptions, scratch: Path) -> list[Report]:
    """What each frame would be taken for. They need not be of one field."""
    return [report for _, report in _examine_all(_read(inputs, options, scratch), options)]


def _read(inputs: Sequence[str], options: ReadOptions, scratch: Path) -> list[Difference]:
    check_frame_count(len(inputs))
    files = [open_input(str(spec), scratch, options.hdu) for spec in inputs]
    return differences_of_files(files, options, scratch)


def _observe(differences: list[Difference], options: ReadOptions) -> Observation:
    frames, reports = zip(*_examine_all(differences, options), strict=True)
    images = [difference.image for difference in differences]
    layout = lay_out(images, frames, options)
    kept = [index for index, frame in enumerate(layout.frames) if frame]
    return Observation(
        frames=[replace(frame, register=options.register) for frame in layout.frames if frame],
        shape=layout.grid.shape,
        header=descriptive_header([images[k].keywords for k in kept], layout.grid.cards, images[0].unit),
        mosaic=layout.mosaic,
        reports=[reports[k] for k in kept],
        warnings=[f"{reports[k].name}: {text}" for k in kept for text in reports[k].warnings]
        + layout.warnings,
    )


def _examine_all(differences: list[Difference], options: ReadOptions) -> list[tuple[Frame, Report]]:
    return list(map(_examine, differences, options.for_each(len(differences))))


def _examine(difference: Difference, options: ReadOptions) -> tuple[Frame, Report]:
    """The frame on its own pixels, with its pattern, sign and scale settled."""
    image, pixels = difference.image, difference.image.pixels
    refuse_spectrum(image.name, image.keywords, options)
    if not has_data(pixels):
        raise InputError(f"{image.name}: has no data: every pixel is NaN, blank or masked")
    settled, warnings = settle_pattern(difference, options), list(image.warnings)
    given = options.throw or options.throw_arcsec or options.nod or options.nod_arcsec
    if not given and _has_wrong_sign(difference, settled.pattern):
        pixels = WeightedSum((pixels,), (-1,))
        settled = settle_pattern(difference._replace(image=replace(image, pixels=pixels)), options)
        warnings.append(
            "its four beams lie where the header says but have the opposite signs, so its sign was reversed"
        )
    pattern, source, detection, notes = settled
    warnings += notes
    if detection and detection.inverted and pattern.symmetric:
        if difference.raw:
            pixels = WeightedSum((pixels,), (-1,))
        outcome = "its sign was reversed" if difference.raw else "it may have the wrong sign"
        warnings.append(f"its sources are negative and their two outer beams positive, so {outcome}")
    halved = difference.chopping.halved and pattern.symmetric if options.halved is None else options.halved
    report = Report(
        name=image.name,
        shape=(pixels.shape[0], pixels.shape[1]),
        reader=difference.reader,
        pattern=pattern,
        throw_from=source,
        measured=oriented(detection.pattern, pattern) if detection else None,
        halved=halved,
        unit=image.unit,
        has_variance=image.variance is not None,
        warnings=tuple(warnings),
        repeats=difference.averaging.as_json() if difference.averaging else None,
    )
    scale = 2.0 if halved else 1.0
    frame = Frame(
        image.name, pixels, pattern, image.variance, scale, channel_period=difference.channel_period
    )
    return frame, report


def _has_wrong_sign(difference: Difference, seen: BeamPattern) -> bool:
    """A negated image of four beams looks like one whose nod goes the opposite way."""
    stated = difference.chopping.pattern
    if not (difference.raw and difference.chopping.sign_in_doubt and stated and stated.nod and seen.nod):
        return False
    opposite = math.dist(seen.nod, (-stated.nod[0], -stated.nod[1])) < math.hypot(*stated.nod) / 4
    return opposite and len(stated.beams) == len(seen.beams) == 4
