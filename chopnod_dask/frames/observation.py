"""Turning the user's files or arrays into frames on one grid."""

from __future__ import annotations

from collections.abc import Callable, Sequence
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
from ..io.images import Image, InputFile, array_image, open_input
from ..io.output import descriptive_header
from ..io.wcs import wcs_cards
from ..options.reading import Nod, ReadOptions, Throw
from .compatibility import check_headers, check_pointings, check_repeats, exposure_divisors
from .defects.saturation import Core
from .examination import examine, mended
from .instruments.base import DifferenceImage
from .instruments.registry import differences_of_files, differences_of_images
from .mosaic import PlacedFrames, lay_out, on_grid
from .pattern import Fallback
from .report import FrameReport
from .rotation import Derotation, Turn, plan_derotation, turned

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

    Compressed and raw files are staged under `scratch`, which must outlive the frames.

    A frame without a throw takes the first of the `fallbacks` to which its pixels do not object.
    """
    files = _open_files(inputs, options, scratch)
    check_headers([file.name for file in files], [file.image_keywords() for file in files], options)
    differences = _map_in_order(parallel_map, mended, differences_of_files(files, options, scratch))
    return _observe(differences, options, fallbacks, parallel_map)


def observe_arrays(images: Sequence[Any], options: ReadOptions) -> Observation:
    """Read the frames of one field from NumPy arrays, quantities, CCDData and anything else that has a shape
    and sections.
    """
    check_frame_count(len(images))
    named = [array_image(image, f"frame {number}") for number, image in enumerate(images, 1)]
    check_headers([image.name for image in named], [image.keywords for image in named], options)
    return _observe(list(map(mended, differences_of_images(named, options))), options)


def inspect_frames(
    inputs: Sequence[str], options: ReadOptions, scratch: Path, fallbacks: Sequence[Fallback] = ()
) -> list[FrameReport]:
    """Return the report of how each frame would be read. The frames need not be of one field."""
    differences = differences_of_files(_open_files(inputs, options, scratch), options, scratch)
    return _examine_all(list(map(mended, differences)), options, fallbacks)[1]


def _open_files(inputs: Sequence[str], options: ReadOptions, scratch: Path) -> list[InputFile]:
    check_frame_count(len(inputs))
    return [open_input(str(spec), scratch, options.hdu, options.plane) for spec in inputs]


def _observe(
    differences: list[DifferenceImage],
    options: ReadOptions,
    fallbacks: Sequence[Fallback] = (),
    parallel_map: ParallelMap = serial_map,
) -> Observation:
    """Examine each frame, bring all to one scale and grid, and check that they belong together."""
    divisors = exposure_divisors(differences, options)
    frames, reports = _examine_all(differences, options, fallbacks, parallel_map)
    images = [difference.image for difference in differences]
    for index, seconds in enumerate(divisors):
        if seconds:
            images[index], frames[index] = _per_second(images[index], frames[index], seconds)
    rotation = _derotation(differences, frames, options)
    layout = lay_out(images, list(map(turned, frames, rotation.turns)), options)

    kept = [index for index, frame in enumerate(layout.frames) if frame]
    frames = [frame for frame in layout.frames if frame]
    check_repeats([images[k] for k in kept], frames)
    if not layout.mosaic:
        frames = check_pointings(
            images, frames, [report.confirmed for report in reports], options, parallel_map
        )

    placed = [_with_cores_on_grid(reports[k], images[k], rotation.turns[k], layout) for k in kept]
    return Observation(
        frames=[
            replace(frame, register=options.register, saturated=report.saturated)
            for frame, report in zip(frames, placed, strict=True)
        ],
        shape=layout.grid.shape,
        header=descriptive_header([images[k].keywords for k in kept], layout.grid.cards, images[0].unit),
        mosaic=layout.mosaic,
        reports=placed,
        problems=[*_gathered_problems(placed), *rotation.problems, *layout.problems],
        options=_spelled_out(options, reports),
    )


def _examine_all(
    differences: Sequence[DifferenceImage],
    options: ReadOptions,
    fallbacks: Sequence[Fallback],
    parallel_map: ParallelMap = serial_map,
) -> tuple[list[Frame], list[FrameReport]]:
    pairs = list(zip(differences, options.for_each(len(differences)), strict=True))
    examined = _map_in_order(parallel_map, partial(_examine_pair, fallbacks), pairs)
    return [frame for frame, _ in examined], [report for _, report in examined]


def _examine_pair(
    fallbacks: Sequence[Fallback], pair: tuple[DifferenceImage, ReadOptions]
) -> tuple[Frame, FrameReport]:
    return examine(*pair, fallbacks)


def _map_in_order(
    parallel_map: ParallelMap, function: Callable[[Any], Any], items: Sequence[Any]
) -> list[Any]:
    """Return each item's result. Of several bad frames the first is refused, whichever thread ends first."""
    results = parallel_map(partial(_result_or_refusal, function), items)
    for result in results:
        if isinstance(result, InputError):
            raise result
    return results


def _result_or_refusal(function: Callable[[Any], Any], item: Any) -> Any:
    try:
        return function(item)
    except InputError as refusal:
        return refusal


def _per_second(image: Image, frame: Frame, seconds: float) -> tuple[Image, Frame]:
    """Return an image with the unit of a rate, and its frame divided by the exposure time."""
    keywords = image.keywords.updated({"BUNIT": f"{image.unit or 1}/s"})
    return replace(image, keywords=keywords), replace(frame, scale=frame.scale / seconds)


def _derotation(
    differences: Sequence[DifferenceImage], frames: Sequence[Frame], options: ReadOptions
) -> Derotation:
    """Plan how to turn the frames of a rotating field, unless their WCS or --aligned places them."""
    first = wcs_cards(differences[0].image.keywords)
    if options.aligned or any(wcs_cards(each.image.keywords) != first for each in differences[1:]):
        return Derotation([None] * len(frames))
    return plan_derotation(frames, [difference.orientation for difference in differences])


def _with_cores_on_grid(
    report: FrameReport, image: Image, turn: Turn | None, layout: PlacedFrames
) -> FrameReport:
    """Return a report with its saturated cores moved from the frame's pixels to those of the grid."""
    cores = report.saturated
    if turn:
        cores = tuple(Core(*turn.carry((x, y)), radius) for x, y, radius in cores)
    if cores and layout.mosaic:
        cores = on_grid(cores, image, layout.grid)
    return replace(report, saturated=cores)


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
    if not any(report.borrowed or report.throw_missing for report in reports):
        return options
    throws: list[Throw | None] = []
    nods: list[Nod | None] = []
    for report, own in zip(reports, options.for_each(len(reports)), strict=True):
        throw = own.throw[0] if own.throw else None
        nod = own.nod[0] if own.nod else None
        if report.borrowed:
            throw = report.pattern.chop
            nod = None if report.pattern.symmetric else report.pattern.nod or "none"
        throws.append("none" if report.throw_missing else throw)
        nods.append(nod)
    # Beside --throw none, only --no-halved says that the one beam holds both nods.
    doubled = any(report.throw_missing and report.scale == 0.5 for report in reports)
    return replace(options, throw=tuple(throws), nod=tuple(nods), halved=False if doubled else options.halved)
