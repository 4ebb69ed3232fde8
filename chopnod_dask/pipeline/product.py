"""Laying a solution out as an output, with all that is needed to repeat the run and to measure its fluxes.

docs/outputs.md describes each image and table, and `io/stored.py` reads them back. For the default method,
photometry solves for each flux from the image MARGIN, which is the sky out to where the beams see, from each
frame's images RESIDUAL, BACKGROUND, RESNOISE and any STRIPES, and from the column MODEL of the table INPUTS.
It finds sources on RESTORED. `Joint.images` and `Joint.stored_model` in `methods/joint/method.py` make these.
"""

from __future__ import annotations

import datetime
import math
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from astropy.io.fits import Header

from ..core.box import Box
from ..core.problems import note_texts, warning_texts
from ..io.bands import is_band
from ..io.output import FORMAT, Layer, Product, json_column
from ..io.scratch import TiledImage
from ..io.wcs import is_wcs, with_origin_at
from ..options.declaration import as_flags, given, options_of
from ..options.reading import ReadOptions
from ..options.settings import Settings
from ..version import __version__

if TYPE_CHECKING:
    from ..execution.solution import Solution
    from ..frames.observation import Observation

_FORMAT_CARD = FORMAT, "version of this file's layout"


def make_product(
    observation: Observation, solution: Solution, inputs: Sequence[str], settings: Settings
) -> Product:
    """Return the images and tables of an output. `inputs` name the frames in its recorded command."""
    reading = observation.options
    problems = [*observation.problems, *solution.problems]
    parameters = {
        "version": __version__,
        "command": _command(inputs, reading, settings, solution),
        **given(reading),
        "method": settings.method,
        **given(settings),
        **solution.choices(),
        "warnings": warning_texts(problems),
        "notes": note_texts(problems),
        "problems": [problem.as_json() for problem in problems],
    }
    tables: dict[str, dict[str, list[Any]]] = {
        "CONVERGENCE": _convergence(solution),
        "INPUTS": _inputs(observation, solution),
        "PARAMETERS": {"NAME": list(parameters), "VALUE": json_column(parameters.values())},
    }
    return Product(_layers(observation, solution, settings), tables)


def _layers(observation: Observation, solution: Solution, settings: Settings) -> Iterator[Layer]:
    """Yield the images one at a time, since a large mosaic's headers would take much memory together."""

    def layer(name: str, pixels: TiledImage, version: int | None = None, *, unit: bool = True) -> Layer:
        header = wcs_and_unit(observation.header, pixels.box, unit=unit, band=name == "RESTORED")
        # With EXTNAME, this tells photometry what the image is when it comes without the rest.
        header["CNFORMAT"] = _FORMAT_CARD
        return Layer(name, pixels, header, version)

    yield Layer("SKY", solution.sky, _sky_header(observation, solution, settings))
    images = solution.images
    for name in dict.fromkeys(["ERROR", "RESTORED", "NOISE", "MARGIN", *images]):
        if name in images and name not in ("SKY", "COVERAGE"):
            yield layer(name, images[name])
    if observation.mosaic:
        yield layer("COVERAGE", images["COVERAGE"], unit=False)
    for name in dict.fromkeys(name for own in solution.frame_images for name in own):
        yield from (
            layer(name, own[name], k) for k, own in enumerate(solution.frame_images, 1) if name in own
        )


def _sky_header(observation: Observation, solution: Solution, settings: Settings) -> Header:
    """Return the primary header: the frames' common cards, and those that describe the run."""
    header = observation.header.copy()
    header["CREATOR"] = f"chopnod_dask {__version__}"
    header["DATE"] = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S")
    header["CNFORMAT"] = _FORMAT_CARD
    header["CNMETHOD"] = settings.method, "method; the table PARAMETERS has the rest"
    header["CNITER"] = solution.iterations, "iterations"
    header["CNFRAMES"] = len(solution.frames), "frames; the table INPUTS lists them"
    convergence = solution.convergence
    if convergence:
        header["CNOPTIM"] = float(f"{convergence.residual:.3g}"), "optimality residual of the fit"
        header["CNCONVER"] = convergence.reached, "whether that is within the tolerance"
    if solution.chi2 is not None and math.isfinite(solution.chi2):
        header["CNCHI2"] = float(f"{solution.chi2:.6g}"), "reduced chi-squared of the fit"
    header.update(solution.cards())
    return header


def wcs_and_unit(header: Header, box: Box, *, unit: bool = True, band: bool = False) -> Header:
    """Return the WCS and unit of an image that fills a box of the grid which `header` describes."""
    # A long unit continues over several cards, which LONGSTRN announces.
    kept = ("BUNIT", "LONGSTRN") if unit else ()
    cards = Header(
        [
            card
            for card in header.cards
            if is_wcs(card.keyword) or card.keyword in kept or (band and is_band(card.keyword))
        ]
    )
    return with_origin_at(cards, box.left, box.top)


def _convergence(solution: Solution) -> dict[str, list[Any]]:
    """Return the table CONVERGENCE, which has a row for the blank sky and one for each iteration."""
    done = range(len(solution.history))
    table: dict[str, list[Any]] = {"ITERATION": list(done), "MISFIT": solution.history}
    tests = solution.convergence_tests
    if tests:
        table["OBJECTIVE"] = [tests[n].objective if n in tests else math.nan for n in done]
        table["OPTIMALITY"] = [tests[n].residual if n in tests else math.nan for n in done]
    return table


def _inputs(observation: Observation, solution: Solution) -> dict[str, list[Any]]:
    """Return the table INPUTS, which has a row for each frame."""
    rows = [
        {
            "FILE": frame.name,
            "CHOPDX": float(frame.pattern.chop[0]) if frame.pattern.has_throw else math.nan,
            "CHOPDY": float(frame.pattern.chop[1]) if frame.pattern.has_throw else math.nan,
            "NODDX": float(frame.pattern.nod[0]) if frame.pattern.nod else math.nan,
            "NODDY": float(frame.pattern.nod[1]) if frame.pattern.nod else math.nan,
            "SCALE": float(frame.scale),
            "NOISE": float(frame.noise),
            "CHI2": math.nan if chi2 is None else chi2,
        }
        for frame, chi2 in zip(solution.frames, solution.chi2_by_frame, strict=True)
    ]
    table: dict[str, list[Any]] = {name: [row[name] for row in rows] for name in rows[0]}
    table["REPORT"] = json_column([report.as_json() for report in observation.reports])
    models = solution.models()
    if any(models):
        # Under another name, since a release that knows no bins would take them for pixels.
        table["MODEL" if solution.plan.binning == 1 else "BINMODEL"] = json_column(models)
    return table


def _command(inputs: Sequence[str], reading: ReadOptions, settings: Settings, solution: Solution) -> str:
    """Return a command that repeats the run, with the defaults spelled out. It lacks only -o."""
    method = solution.plan.method
    chosen = {
        k: v for k, v in method.choices().items() if k in options_of(Settings) and k not in method.measured
    }
    if settings.stop == "residual":
        chosen.pop("iterations", None)
    flags = dict.fromkeys([f"--method={settings.method}", *as_flags(replace(settings, **chosen))])
    files = [f"./{name}" if name.startswith("-") else name for name in inputs]
    return shlex.join(["chopnod", "reconstruct", *files, *flags, *as_flags(reading)])
