"""Turning the user's files or arrays into frames on one grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.box import Shape
from ..core.errors import InputError
from ..core.frame import Frame
from ..core.limits import check_frame_count
from ..core.problems import Gravity, Problem, abridged, note
from ..core.tiling import ParallelMap, serial_map
from ..io.images import InputFile, array_image, open_input
from ..io.output_header import descriptive_header
from ..options.reading import Nod, ReadOptions, Throw
from .compatibility import check_headers, check_repeats, exposure_divisors
from .examination import examine
from .instruments.base import DifferenceImage
from .instruments.registry import (
    check_file,
    differences_of_files,
    differences_of_group,
    differences_of_images,
    file_groups,
)
from .mosaic import lay_out
from .pattern import Fallback
from .pointings import check_pointings
from .report import FrameReport
from .rotation import derotated

if TYPE_CHECKING:
    from astropy.io.fits import Header

_MOST_NOTES = 6


@dataclass(frozen=True)
class Observation:
    """The frames of one field, ready to be reconstructed."""

    frames: list[Frame]
    shape: Shape
    header: Header
    """The grid's WCS, the unit and the descriptive cards, all valid."""
    mosaic: bool
    """Whether the frames were placed on a common grid, so that each covers only part of it."""
    reports: list[FrameReport]
    problems: list[Problem]
    options: ReadOptions
    """The options that read the frames so again, without any fallbacks."""


def load_observation(
    inputs: Sequence[str],
    options: ReadOptions,
    scratch: Path,
    fallbacks: Sequence[Fallback] = (),
    parallel_map: ParallelMap = serial_map,
) -> Observation:
    """Read the frames of one field.

    Compressed and raw files are staged under `scratch`, which must outlive the frames. A frame without a
    throw takes the first of the `fallbacks` to which its pixels do not object.
    """
    files = _open_files(inputs, options, scratch)
    check_headers([file.name for file in files], [file.image_keywords() for file in files], options)
    return _observe(differences_of_files(files, options, scratch), options, fallbacks, parallel_map)


def observe_arrays(images: Sequence[Any], options: ReadOptions) -> Observation:
    """Read the frames of one field from arrays, CCDData, or anything else that `array_image` takes."""
    check_frame_count(len(images))
    named = [array_image(image, f"frame {number}") for number, image in enumerate(images, 1)]
    check_headers([image.name for image in named], [image.keywords for image in named], options)
    return _observe(differences_of_images(named, options), options, (), serial_map)


def inspect_frames(
    inputs: Sequence[str], options: ReadOptions, scratch: Path
) -> list[FrameReport | InputError]:
    """Return for each frame how it would be read, or why it is refused. They need not be of one field."""
    found = _differences_or_refusals(inputs, options, scratch)
    examined = (
        difference if isinstance(difference, InputError) else _examined_or_refused((), (difference, own))
        for difference, own in zip(found, options.for_each(len(found)), strict=True)
    )
    return [each if isinstance(each, InputError) else each[1] for each in examined]


def _differences_or_refusals(
    inputs: Sequence[str], options: ReadOptions, scratch: Path
) -> Sequence[DifferenceImage | InputError]:
    if options.exposures:
        # Exposures are paired by their order, so none can be passed over.
        return differences_of_files(_open_files(inputs, options, scratch), options, scratch)
    check_frame_count(len(inputs))
    files = {}
    found: dict[int, DifferenceImage | InputError] = {}
    for index, spec in enumerate(inputs):
        try:
            file = open_input(str(spec), scratch, options.hdu, options.plane)
            check_file(file, options)
            files[index] = file
        except InputError as refusal:
            found[index] = refusal
    for group in file_groups(files):
        try:
            found |= differences_of_group(group, options, scratch)
        except InputError as refusal:
            found[min(group)] = refusal
    return [found[index] for index in sorted(found)]


def _open_files(inputs: Sequence[str], options: ReadOptions, scratch: Path) -> list[InputFile]:
    check_frame_count(len(inputs))
    return [open_input(str(spec), scratch, options.hdu, options.plane) for spec in inputs]


def _observe(
    differences: list[DifferenceImage],
    options: ReadOptions,
    fallbacks: Sequence[Fallback],
    parallel_map: ParallelMap,
) -> Observation:
    """Examine each frame, bring all to one scale and grid, and check that they belong together."""
    divisors = exposure_divisors(differences, options)
    frames, reports = _examine_all(differences, options, fallbacks, parallel_map)
    images = [difference.image for difference in differences]
    for k, seconds in divisors.items():
        rate = {"BUNIT": f"{images[k].unit or 1}/s"}
        images[k] = replace(images[k], keywords=images[k].keywords.updated(rate))
        frames[k] = replace(frames[k], scale=frames[k].scale / seconds)
    frames, of_rotation = (frames, []) if options.aligned else derotated(differences, frames)
    grid, placed, mosaic, of_layout = lay_out(images, frames, options)

    kept = [images[k] for k in placed]
    frames = list(placed.values())
    check_repeats(kept, frames)
    if not (mosaic or options.aligned):
        frames = check_pointings(images, frames, [report.confirmed for report in reports], parallel_map)
    on_grid = [replace(reports[k], saturated=frame.saturated) for k, frame in placed.items()]
    header = descriptive_header([image.keywords for image in kept], grid.cards, images[0].unit)
    problems = [*_gathered_problems(on_grid), *of_rotation, *of_layout]
    return Observation(frames, grid.shape, header, mosaic, on_grid, problems, _spelled_out(options, reports))


def _examine_all(
    differences: list[DifferenceImage],
    options: ReadOptions,
    fallbacks: Sequence[Fallback],
    parallel_map: ParallelMap,
) -> tuple[list[Frame], list[FrameReport]]:
    pairs = list(zip(differences, options.for_each(len(differences)), strict=True))
    examined = parallel_map(partial(_examined_or_refused, fallbacks), pairs)
    # Of several bad frames the first is refused, whichever thread ends first.
    for result in examined:
        if isinstance(result, InputError):
            raise result
    return [frame for frame, _ in examined], [report for _, report in examined]


def _examined_or_refused(
    fallbacks: Sequence[Fallback], pair: tuple[DifferenceImage, ReadOptions]
) -> tuple[Frame, FrameReport] | InputError:
    try:
        return examine(*pair, fallbacks)
    except InputError as refusal:
        return refusal


def _gathered_problems(reports: Sequence[FrameReport]) -> list[Problem]:
    """Return every warning, and each note once, but not so many notes that they bury the rest."""
    warnings = []
    names: dict[Problem, list[str]] = {}
    for report in reports:
        for problem in report.problems:
            if problem.gravity is Gravity.NOTE:
                names.setdefault(problem, []).append(report.name)
            else:
                warnings.append(problem.about(report.name))
    commonest = sorted(names, key=lambda problem: -len(names[problem]))
    notes = [problem.about(abridged(names[problem], 3)) for problem in commonest[:_MOST_NOTES]]
    if len(commonest) > _MOST_NOTES:
        notes.append(note("more-notes", "each frame's report has more notes"))
    return [*warnings, *notes]


def _spelled_out(options: ReadOptions, reports: Sequence[FrameReport]) -> ReadOptions:
    """Return the options, with each fallback that was taken as a throw and a nod."""
    if not any(report.fell_back for report in reports):
        return options
    throws: list[Throw | None] = []
    nods: list[Nod | None] = []
    halved = options.halved
    for report, own in zip(reports, options.for_each(len(reports)), strict=True):
        throws.append(own.throw[0] if own.throw else None)
        nods.append(own.nod[0] if own.nod else None)
        if report.fell_back and report.pattern.has_throw:
            throws[-1] = report.pattern.chop
            nods[-1] = None if report.pattern.symmetric else report.pattern.nod or "none"
        elif report.fell_back:
            throws[-1] = "none"
            # Beside --throw none, only --no-halved says that the one beam holds both nods.
            halved = False if report.scale == 0.5 else halved
    return replace(options, throw=tuple(throws), nod=tuple(nods), halved=halved)
