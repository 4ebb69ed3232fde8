"""Examining a field that has ended, for the figures, problems and pictures in its record."""

from __future__ import annotations

import dataclasses
import hashlib
import math
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from astropy.io import fits

from ...core.errors import InputError, writing
from ...core.problems import Problem, abridged, warning_texts
from ...io.bands import band_of
from ...io.headers import Keywords
from ...io.output import Product, json_column, write_fits
from ...io.stored import StoredOutput, read_output
from ...pipeline.summary import Summary
from ..inputs.field import SurveyField
from ..output.folder import SurveyFolder, replacing_restricted
from ..output.records import FLAW_CODES
from .pictures import BinnedImage, FieldImages, Pictures, draw, first_frame
from .quality import further_problems, measure_flaws

_MOST_LISTED = 3
"""The most throws that a record puts into words."""
THROW_FLAGS = ("--throw", "--throw-arcsec")
"""The flags that a reconstruction names as a throw's source whenever the user gave the throw."""


def examine_sky(field: SurveyField, summary: Summary, folder: SurveyFolder) -> dict[str, Any]:
    """Examine a finished sky, store any flaws in its file, and return the entries of its record."""
    output = read_output(summary.output)
    uneven = {problem.file for problem in summary.problems if problem.code == "large-object"}
    # The picture shows the BACKGROUND of the first frame that may hold a large object.
    background = next((k for k, frame in enumerate(output.inputs, 1) if frame.name in uneven), 1)
    images = FieldImages.of(_first_frame(field, folder), output, background)
    flaws = measure_flaws(images, output.inputs[0])
    further = list(further_problems(flaws, output.inputs, summary.problems))
    _add_to_output(summary.output, output, [problem for problem in further if problem.code in FLAW_CODES])
    problems = *summary.problems, *further
    finite = summary.chi2 is not None and math.isfinite(summary.chi2)
    patterns = dict.fromkeys(frame.own_pattern for frame in output.inputs)
    return {
        "shape": tuple(map(int, summary.shape)),
        "method": summary.method,
        "iterations": int(summary.iterations),
        "chi2": float(summary.chi2 or 0) if finite else None,
        "seconds": float(summary.seconds),
        "problems": tuple(_with_true_source(problem, field) for problem in problems),
        "throws": tuple(pattern.chop for pattern in patterns if pattern.has_throw),
        "throw": _listed(words.removeprefix("throw ") for words, _ in summary.throws),
        "throw_from": _listed(_true_source(source, field) for _, source in summary.throws),
        "borrowed": any(each.report["throw_borrowed"] for each in output.inputs),
        "throw_missing": any(each.report["throw_missing"] for each in output.inputs),
        "unit": str(output.keywords.get("BUNIT") or ""),
        **_described(output.keywords),
        **flaws._asdict(),
        **_saved(draw(images, output, background), field, folder),
    }


def examine_failure(field: SurveyField, problem: Problem, folder: SurveyFolder) -> dict[str, Any]:
    """Return the entries of a failed field's record. Its picture is of the frame that the problem names."""
    if problem.file in field.inputs:
        start = field.inputs.index(problem.file)
        field = dataclasses.replace(field, inputs=field.inputs[start:])
    findings = _saved(draw(FieldImages(_first_frame(field, folder))), field, folder)
    with suppress(InputError):
        findings |= _described(field.headers()[0])
    return findings


def _add_to_output(path: Path, output: StoredOutput, flaws: Sequence[Problem]) -> None:
    """Add the `flaws` to the warnings in a drafted output, so that photometry of that file flags them."""
    if not flaws:
        return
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


def _with_true_source(problem: Problem, field: SurveyField) -> Problem:
    """Return a problem about a throw with the name of the table that gave the throw."""
    stated = problem.values.get("source")
    if not isinstance(stated, str):
        return problem
    source = _true_source(stated, field)
    cause = problem.cause.replace(stated, source, 1)
    return dataclasses.replace(problem, cause=cause, values={**problem.values, "source": source})


def _first_frame(field: SurveyField, folder: SurveyFolder) -> BinnedImage | None:
    return first_frame(field, folder.work / f"{field.stem}.preview")


def _saved(pictures: Pictures, field: SurveyField, folder: SurveyFolder) -> dict[str, Any]:
    """Save the large pictures under a name that an older report cannot mean, and return their entries."""
    name = ""
    if pictures.sheet:
        name = f"{field.stem}.{hashlib.sha256(pictures.sheet).hexdigest()[:8]}.jpg"
        with replacing_restricted(folder.pictures / name, folder.permissions(field.stem)) as draft:
            draft.write_bytes(pictures.sheet)
    return pictures._asdict() | {"sheet": name}


def _described(keywords: Keywords) -> dict[str, Any]:
    """Return the entries of a record that come from a header."""
    band = band_of(keywords)
    wavelength = band.wavelength if math.isfinite(band.wavelength) else None
    name = f"{wavelength:g} µm" if wavelength else band.name
    return {"target": str(keywords.get("OBJECT") or ""), "band": name, "wavelength": wavelength}


def _listed(texts: Iterable[str]) -> str:
    return abridged(dict.fromkeys(texts), _MOST_LISTED, "; ")
