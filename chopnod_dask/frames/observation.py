"""From the user's files or arrays to frames on one grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.box import Shape
from ..core.errors import InputError
from ..core.frame import Frame
from ..core.limits import check_frame_count
from ..core.problems import Gravity, Problem, abridged, doubtful, note
from ..imaging.sample import has_data
from ..io.arrays import array_image
from ..io.descriptive import descriptive_header
from ..io.images import InputFile, open_input
from ..io.pixels import WeightedSum
from ..io.wcs import wcs_cards
from ..options.reading import Nod, ReadOptions, Throw
from .compatibility import check_headers, check_pointings, check_repeats, exposure_divisors
from .defects.saturation import Core
from .defects.screening import mend
from .inspection import FrameReport
from .instruments.base import DifferenceImage
from .instruments.registry import differences_of_files, differences_of_images, refuse_spectrum
from .mosaic.layout import lay_out, on_grid
from .pattern import Fallback, Settled, settle_pattern
from .rotation import Derotation, plan_derotation, turned
from .scale import settle_scale
from .throws.detection import oriented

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
    """Those that read the frames so again, without any fallbacks."""


def load_observation(
    inputs: Sequence[str], options: ReadOptions, scratch: Path, fallbacks: Sequence[Fallback] = ()
) -> Observation:
    """Compressed and raw files are staged under `scratch`, which must outlive the frames.

    A frame without a throw takes the first of the `fallbacks` to which its pixels do not object.
    """
    files = _open_files(inputs, options, scratch)
    check_headers([file.name for file in files], [file.image_keywords() for file in files], options)
    return _observe(list(map(mend, differences_of_files(files, options, scratch))), options, fallbacks)


def observe_arrays(images: Sequence[Any], options: ReadOptions) -> Observation:
    """The same for NumPy arrays, quantities, CCDData and anything else that has a shape and sections."""
    check_frame_count(len(images))
    named = [array_image(image, f"frame {number}") for number, image in enumerate(images, 1)]
    check_headers([image.name for image in named], [image.keywords for image in named], options)
    return _observe(list(map(mend, differences_of_images(named, options))), options)


def inspect_frames(
    inputs: Sequence[str], options: ReadOptions, scratch: Path, fallbacks: Sequence[Fallback] = ()
) -> list[FrameReport]:
    """What each frame would be taken for. They need not be of one field."""
    return [
        report for _, report in _examine_all(read_differences(inputs, options, scratch), options, fallbacks)
    ]


def read_differences(inputs: Sequence[str], options: ReadOptions, scratch: Path) -> list[DifferenceImage]:
    """The frames that the files make, without their detector's defects, before any throw is looked for."""
    return list(map(mend, differences_of_files(_open_files(inputs, options, scratch), options, scratch)))


def _open_files(inputs: Sequence[str], options: ReadOptions, scratch: Path) -> list[InputFile]:
    check_frame_count(len(inputs))
    return [open_input(str(spec), scratch, options.hdu, options.plane) for spec in inputs]


def _observe(
    differences: list[DifferenceImage], options: ReadOptions, fallbacks: Sequence[Fallback] = ()
) -> Observation:
    images = [difference.image for difference in differences]
    divisors = exposure_divisors(differences, options)
    frames, reports = map(list, zip(*_examine_all(differences, options, fallbacks), strict=True))
    for k, seconds in enumerate(divisors):
        if seconds:
            frames[k] = replace(frames[k], scale=frames[k].scale / seconds)
            images[k] = replace(
                images[k], keywords=images[k].keywords.updated({"BUNIT": f"{images[k].unit or 1}/s"})
            )
    # Frames whose WCS differ are turned by that.
    by_wcs = any(wcs_cards(image.keywords) != wcs_cards(images[0].keywords) for image in images[1:])
    if by_wcs or options.aligned:
        rotation = Derotation([None] * len(frames))
    else:
        rotation = plan_derotation(frames, [difference.orientation for difference in differences])
    layout = lay_out(images, list(map(turned, frames, rotation.turns)), options)
    kept = [index for index, frame in enumerate(layout.frames) if frame]
    frames = [frame for frame in layout.frames if frame]
    check_repeats([images[k] for k in kept], frames)
    if not layout.mosaic:
        frames = check_pointings(images, frames, [report.confirmed for report in reports], options)

    def placed(k: int) -> FrameReport:
        cores, turn = reports[k].saturated, rotation.turns[k]
        if turn:
            cores = tuple(Core(*turn.carry((x, y)), radius) for x, y, radius in cores)
        return replace(
            reports[k], saturated=on_grid(cores, images[k], layout.grid) if cores and layout.mosaic else cores
        )

    problems = _gathered_problems([reports[k] for k in kept])
    reported = list(map(placed, kept))
    return Observation(
        frames=[
            replace(frame, register=options.register, saturated=report.saturated)
            for frame, report in zip(frames, reported, strict=True)
        ],
        shape=layout.grid.shape,
        header=descriptive_header([images[k].keywords for k in kept], layout.grid.cards, images[0].unit),
        mosaic=layout.mosaic,
        reports=reported,
        problems=[*problems, *rotation.problems, *layout.problems],
        options=_spelled_out(options, reports),
    )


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
    """The options, with each fallback that was taken as a throw and a nod."""
    if not any(report.borrowed or report.throw_missing for report in reports):
        return options
    throws: list[Throw | None] = []
    nods: list[Nod | None] = []
    for report, own in zip(reports, options.for_each(len(reports)), strict=True):
        throw, nod = own.throw[0] if own.throw else None, own.nod[0] if own.nod else None
        if report.borrowed:
            throw, nod = (
                report.pattern.chop,
                None if report.pattern.symmetric else report.pattern.nod or "none",
            )
        throws.append("none" if report.throw_missing else throw)
        nods.append(nod)
    # Beside --throw none, only --no-halved says that the one beam holds both nods.
    doubled = any(report.throw_missing and report.scale == 0.5 for report in reports)
    return replace(options, throw=tuple(throws), nod=tuple(nods), halved=False if doubled else options.halved)


def _examine_all(
    differences: list[DifferenceImage], options: ReadOptions, fallbacks: Sequence[Fallback]
) -> list[tuple[Frame, FrameReport]]:
    return list(map(partial(_examine, fallbacks=fallbacks), differences, options.for_each(len(differences))))


def _examine(
    difference: DifferenceImage, options: ReadOptions, fallbacks: Sequence[Fallback]
) -> tuple[Frame, FrameReport]:
    """The frame on its own pixels, with its pattern, sign and scale settled."""
    image, pixels = difference.image, difference.image.pixels
    refuse_spectrum(image.name, image.keywords, options)
    if not has_data(pixels):
        raise InputError(f"{image.name}: has no data: every pixel is NaN, blank or masked", code="no-data")
    problems = list(image.problems)
    if options.sign == ("reversed",):
        difference = _reversed(difference)
    settled = settle_pattern(difference, options, fallbacks)
    evidence = None if options.sign else _evidence_of_wrong_sign(difference, settled, options)
    if evidence and not difference.raw:
        raise InputError(
            f"{evidence}, so it seems to have the wrong sign",
            "give --sign reversed if it has, or --sign usual if its sources are dark on a bright sky",
            code="wrong-sign",
            file=image.name,
        )
    if evidence:
        difference = _reversed(difference)
        settled = settle_pattern(difference, options, fallbacks)
        problems.append(doubtful("sign-reversed", f"{evidence}, so its sign was reversed"))
    pixels, pattern, detection = difference.image.pixels, settled.pattern, settled.detection
    problems += settled.problems
    missing = settled.fell_back and not pattern.has_throw
    scale = settle_scale(difference, pattern, options, missing=missing)
    problems += scale.problems
    if pattern.has_throw and not settled.confirmed:
        cause = "the throw is unconfirmed, as the pixels do not show its negative beams"
        problems.append(note("throw-unconfirmed", cause))
    report = FrameReport(
        name=image.name,
        shape=(pixels.shape[0], pixels.shape[1]),
        reader=difference.reader,
        pattern=pattern,
        throw_from=settled.source,
        confirmed=settled.confirmed,
        throw_missing=missing,
        borrowed=settled.fell_back and pattern.has_throw,
        measured=oriented(detection.pattern, pattern) if detection else None,
        scale=scale.factor,
        unit=image.unit,
        has_variance=image.variance is not None,
        problems=tuple(problems),
        saturated=difference.saturated,
        repeats=difference.averaging.as_json() if difference.averaging else None,
    )
    frame = Frame(
        image.name, pixels, pattern, image.variance, scale.factor, channel_period=difference.channel_period
    )
    return frame, report


def _reversed(difference: DifferenceImage) -> DifferenceImage:
    image = difference.image
    return difference._replace(image=replace(image, pixels=WeightedSum((image.pixels,), (-1,))))


def _evidence_of_wrong_sign(
    difference: DifferenceImage, settled: Settled, options: ReadOptions
) -> str | None:
    """Say what shows that a frame has the wrong sign, if anything does."""
    seen, stated = settled.pattern, difference.chopping.pattern
    if settled.detection and settled.detection.inverted and seen.symmetric:
        return "its sources are negative and their two outer beams positive"
    given = options.throw or options.throw_arcsec or options.nod or options.nod_arcsec
    if given or not (
        difference.raw and difference.chopping.sign_in_doubt and stated and stated.nod and seen.nod
    ):
        return None
    # A negated image of four beams looks like one whose nod goes the opposite way.
    opposite = math.dist(seen.nod, (-stated.nod[0], -stated.nod[1])) < math.hypot(*stated.nod) / 4
    if opposite and len(stated.beams) == len(seen.beams) == 4:
        return "its four beams lie where the header says but have the opposite signs"
    return None
