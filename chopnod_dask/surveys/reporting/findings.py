"""Examining a field that has ended, for the figures, problems and pictures in its record.

Some sky explains any single frame, so χ² near 1 proves little. Two flaws show a wrong sky all the same:
its echo one throw away, and a feature that is left over in the residual.
"""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from scipy.ndimage import uniform_filter

from ...core.errors import InputError, writing
from ...core.frame import Array
from ...core.problems import Gravity, Problem, abridged, doubtful, warning_texts, wrong
from ...imaging.robust import median, std_about_zero
from ...io.bands import band_of
from ...io.headers import Keywords
from ...io.output import Product, json_column, write_fits
from ...io.stored import StoredFrame, StoredOutput, read_output
from ...pipeline.summary import Summary
from ..field import SurveyField
from ..folder import SurveyFolder
from ..records import FieldRecord
from .pictures import BinnedImage, Images, beam_marks, draw, first_frame

_MOST_LISTED = 3
"""The most throws that a record puts into words."""
THROW_FLAGS = ("--throw", "--throw-arcsec")
"""The flags that a reconstruction names as a throw's source whenever the user gave the throw."""
_MOST_ECHO = 0.35
"""The highest echo without a warning. Nearly all real frames give less with their right throws.

To refit it, survey such frames with right and with wrong throws, and read their echoes in summary.csv.
"""
_MOST_LEFTOVER = 0.4
"""The highest leftover without a warning. It was chosen in the same way as `_MOST_ECHO`."""
_SIGNIFICANT = 10.0
"""The height at which a smoothed feature counts, in standard deviations. Real ripples reach 6 or 7."""
_SHORTEST_THROW = 8.0
"""The shortest throw that shows an echo, in a picture's pixels. At less, a star overlaps its own echo."""
_WORST_CHI2 = 4.0
"""The factor between χ² and 1 that is as suspicious as either flaw at its limit."""

VERDICTS = {
    "failed": "failed",
    "wrong": "probably wrong",
    "doubtful": "to be checked",
    "clean": "without warnings",
    "pending": "pending",
}
"""The verdicts that a field can get, with their wording, in the order in which the report lists them."""


def examine_sky(field: SurveyField, summary: Summary, folder: SurveyFolder) -> dict[str, Any]:
    """Examine a finished sky, store any flaws in its file, and return the entries of its record."""
    output = read_output(summary.output)
    uneven = {problem.file for problem in summary.problems if problem.code == "large-object"}
    # The picture shows the BACKGROUND of the first frame that may hold a large object.
    number = next((k for k, frame in enumerate(output.inputs, 1) if frame.name in uneven), 1)
    planes = {name: output.image(name.upper()) for name in ("restored", "sky", "residual")}
    planes["background"] = output.image("BACKGROUND", number)
    images = first_frame(field, folder)
    images |= {name: BinnedImage.of(plane) for name, plane in planes.items() if plane is not None}
    marks = beam_marks(images, output)
    marks.setdefault("background", {})["frame"] = number
    echo, leftover = _echo_and_leftover(images, output.inputs[0])
    flaws = list(_flaws(echo, leftover))
    if flaws:
        _add_to_output(summary.output, output, flaws)
    problems = *summary.problems, *flaws, *_unconfirmed(output.inputs, summary.problems)
    patterns = dict.fromkeys(frame.own_pattern for frame in output.inputs)
    return {
        "shape": tuple(map(int, summary.shape)),
        "method": summary.method,
        "iterations": int(summary.iterations),
        "chi2": float(summary.chi2) if summary.chi2 is not None and math.isfinite(summary.chi2) else None,
        "echo": echo,
        "leftover": leftover,
        "seconds": float(summary.seconds),
        "problems": tuple(_for_the_field(problem, field) for problem in problems),
        "throws": tuple(pattern.chop for pattern in patterns if pattern.has_throw),
        "throw": _listed(words.removeprefix("throw ") for words, _ in summary.throws),
        "throw_from": _listed(_true_source(source, field) for _, source in summary.throws),
        "borrowed": any(each.report["throw_borrowed"] for each in output.inputs),
        "throw_missing": any(each.report["throw_missing"] for each in output.inputs),
        "unit": str(output.keywords.get("BUNIT") or ""),
        **_described(output.keywords),
        **draw(images, marks, folder, field.stem),
    }


def examine_failure(field: SurveyField, problem: Problem, folder: SurveyFolder) -> dict[str, Any]:
    """Return the entries of a failed field's record. Its picture is of the frame that the problem names."""
    if problem.file in field.inputs:
        field = dataclasses.replace(field, inputs=field.inputs[field.inputs.index(problem.file) :])
    findings = draw(first_frame(field, folder), {}, folder, field.stem)
    with suppress(InputError):
        findings |= _described(field.headers()[0])
    return findings


def _add_to_output(path: Path, output: StoredOutput, flaws: Sequence[Problem]) -> None:
    """Add the `flaws` to the warnings in a drafted output, so that photometry of that file flags them."""
    problems = [*output.problems, *flaws]
    parameters = {
        **output.parameters,
        "warnings": warning_texts(problems),
        "problems": [problem.as_json() for problem in problems],
    }
    # A product without images is written as its bare tables, so the images need not be copied.
    table = path.with_name("parameters")
    columns = {"NAME": list(parameters), "VALUE": json_column(parameters.values())}
    write_fits(table, Product((), {"PARAMETERS": columns}))
    with fits.open(path) as hdus:
        place = hdus["PARAMETERS"].fileinfo()
    with writing(path), path.open("r+b") as file:
        file.seek(place["datLoc"] + place["datSpan"])
        later_tables = file.read()
        file.seek(place["hdrLoc"])
        file.write(table.read_bytes() + later_tables)
        file.truncate()
        file.flush()
        os.fsync(file.fileno())


def _true_source(source: str, field: SurveyField) -> str:
    """Name the table that gave a throw, which a reconstruction takes to come from a flag."""
    return field.throws_from if field.throws_from and source in THROW_FLAGS else source


def _for_the_field(problem: Problem, field: SurveyField) -> Problem:
    """Add to a problem what only the survey knows: the table that gave a throw, or the option to change."""
    if problem.code == "poor-fit" and field.options.settings.method == "joint":
        return dataclasses.replace(problem, values={**problem.values, "options": {"background": "0"}})
    stated = problem.values.get("source")
    if not isinstance(stated, str):
        return problem
    source = _true_source(stated, field)
    cause = problem.cause.replace(stated, source, 1)
    return dataclasses.replace(problem, cause=cause, values={**problem.values, "source": source})


def _described(keywords: Keywords) -> dict[str, Any]:
    """Return the entries of a record that come from a header."""
    band = band_of(keywords)
    wavelength = band.wavelength if math.isfinite(band.wavelength) else None
    name = f"{wavelength:g} µm" if wavelength else band.name
    return {"target": str(keywords.get("OBJECT") or ""), "band": name, "wavelength": wavelength}


def _listed(texts: Iterable[str]) -> str:
    return abridged(dict.fromkeys(texts), _MOST_LISTED, "; ")


def _echo_and_leftover(images: Images, first: StoredFrame) -> tuple[float, float]:
    """Measure both flaws of a sky, given its first frame. They are 0 where that is too faint to tell."""
    peak = _strongest(images.get("data"))
    if not peak:
        return 0.0, 0.0
    dx, dy = (part / images["sky"].step for part in first.pattern.chop)
    echo = _echo(images["sky"].pixels, dx, dy) if math.hypot(dx, dy) >= _SHORTEST_THROW else 0.0
    return round(echo, 3), round(_strongest(images.get("residual")) / (peak * first.scale), 3)


def _flaws(echo: float, leftover: float) -> Iterator[Problem]:
    if echo > _MOST_ECHO:
        cause = (
            f"the sky is probably wrong: it repeats itself one throw away (correlation {echo:.2f}), "
            "as it does under a wrong throw"
        )
        yield wrong("sky-repeats", cause, "check the throw, and give the right one with --throw", echo=echo)
    if leftover > _MOST_LEFTOVER:
        cause = (
            f"the residual has a feature {leftover:.0%} as strong as the frame's brightest, "
            "which the sky does not explain"
        )
        yield doubtful("residual-feature", cause, leftover=leftover)


def _unconfirmed(inputs: Sequence[StoredFrame], known: Sequence[Problem]) -> Iterator[Problem]:
    """Yield a warning of a throw that the pixels do not confirm, unless the reconstruction has given one."""
    silent = [each for each in inputs if each.pattern.has_throw and not warning_texts(each.problems)]
    sources = [each.report["throw_from"] for each in silent if not each.confirmed]
    if sources and not any(p.code == "throw-unconfirmed" and p.gravity is not Gravity.NOTE for p in known):
        cause = f"the pixels are too faint to confirm the throw, which is from {sources[0]}"
        yield doubtful("throw-unconfirmed", cause, source=sources[0])


def rank(record: FieldRecord) -> tuple[int, float]:
    """Return a key that sorts the most doubtful first: by verdict, then by the figure nearest its limit."""
    misfit = abs(math.log(record.chi2, _WORST_CHI2)) if record.chi2 else 0.0
    suspicion = max((record.echo or 0) / _MOST_ECHO, (record.leftover or 0) / _MOST_LEFTOVER, misfit)
    return list(VERDICTS).index(record.verdict), -suspicion


def _detail(image: Array, width: int) -> Array:
    """Return the features of an image that are wider than one pixel and narrower than `width` pixels."""
    valid = np.isfinite(image)
    filled = np.where(valid, image, median(image))
    return np.where(valid, uniform_filter(filled, 3) - uniform_filter(filled, width), np.nan)


def _strongest(image: BinnedImage | None) -> float:
    """Return the height of the strongest compact feature of either sign, or 0 if none is significant."""
    sizes = np.abs(_detail(image.inner(), 25)) if image else np.empty(0)
    sizes = sizes[np.isfinite(sizes)]
    peak = float(sizes.max(initial=0))
    return peak if peak and peak > _SIGNIFICANT * std_about_zero(sizes) else 0.0


def _echo(sky: Array, dx: float, dy: float) -> float:
    """Return the correlation of the sky's detail with itself at this offset, or 0 if that is negative."""
    detail = np.nan_to_num(_detail(sky, max(int(math.hypot(dx, dy) / 4) * 2 + 1, 5))).astype(float)
    # The image is flipped so that both parts of the shift are positive.
    detail = detail[:: -1 if dy < 0 else 1, :: -1 if dx < 0 else 1]
    shifted = detail[abs(round(dy)) :, abs(round(dx)) :]
    power = float(np.vdot(detail, detail))
    overlap = float(np.sum(shifted * detail[: shifted.shape[0], : shifted.shape[1]]))
    return max(overlap / power, 0.0) if power else 0.0
