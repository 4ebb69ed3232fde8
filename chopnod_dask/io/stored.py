"""Reading back an output of any release, from FITS, from Zarr or from memory."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..core.beams import NO_THROW, BeamPattern, Offset
from ..core.box import Box
from ..core.errors import InputError
from ..core.frame import Pixels
from ..core.old_problems import old_note, old_warning
from ..core.problems import Problem
from ..imaging.binning import Binned, binned_box, circle_in_bins
from .headers import Hdu, Keywords
from .images import InputFile, open_input
from .output import FORMAT, Product, rescaled
from .scratch import TiledImage


class StoredFrame(NamedTuple):
    """What an output says of one of its frames, in a row of the table INPUTS."""

    name: str
    pattern: BeamPattern
    """The beams on the sky's grid."""
    scale: float
    """The factor that turned the frame's pixels into f."""
    noise: float
    """The standard deviation of a pixel of f, or 0 if the frame showed none."""
    report: dict[str, Any]
    """The findings about the frame, as JSON. Old releases wrote fewer entries."""
    problems: tuple[Problem, ...]
    """The warnings and notes that reading this frame gave."""
    model: dict[str, Any] | None
    """The default method's model of the frame, which releases from 0.3 on have kept."""

    @property
    def own_pattern(self) -> BeamPattern:
        """The beams on the frame's own pixels."""
        chop, nod = self.report["throw"], self.report["nod"]
        return BeamPattern(tuple(chop), nod and tuple(nod)) if chop else NO_THROW

    @property
    def confirmed(self) -> bool:
        """Whether the pixels showed the throw. Releases before 0.3 tell only what they showed."""
        if "confirmed" in self.report:
            return bool(self.report["confirmed"])
        contradicted = any(problem.code == "throw-contradicted" for problem in self.problems)
        return bool(self.report["measured"]) and not contradicted


class StoredLayer(NamedTuple):
    """One image of an output. A mosaic has thousands, so none is opened before it is needed."""

    open: Callable[[], Pixels]
    box: Box
    """The part of the sky's grid that it covers."""

    @classmethod
    def of(cls, image: TiledImage) -> StoredLayer:
        return cls(lambda: image, image.box)


@dataclass(frozen=True)
class StoredOutput:
    """An output of `reconstruct`. Its pixels are read only as they are used."""

    name: str
    keywords: Keywords
    """The header of the sky."""
    layers: Mapping[tuple[str, int], StoredLayer]
    """The images, each under its name and its frame's number, which is 1 for those of no frame."""
    inputs: Sequence[StoredFrame]
    parameters: Mapping[str, Any]
    """The table PARAMETERS, with its values decoded."""
    problems: Sequence[Problem]
    """The warnings and notes of the whole run, those of the frames included."""

    @property
    def binning(self) -> int:
        """The side, in pixels, of the bins in which the frames were fitted, and in which their models are."""
        model = self.inputs[0].model if self.inputs else None
        factor = model.get("binning") if isinstance(model, dict) else None
        return factor if isinstance(factor, int) and factor > 1 else 1

    def in_bins(self) -> StoredOutput:
        """Return the output as the fit made it, before its images were put back on the frames' pixels."""
        factor = self.binning

        def layer(stored: StoredLayer) -> StoredLayer:
            origin = stored.box.top, stored.box.left
            return StoredLayer(lambda: Binned(stored.open(), factor, origin), binned_box(stored.box, factor))

        def frame(stored: StoredFrame) -> StoredFrame:
            cores = [circle_in_bins(core, factor) for core in stored.report.get("saturated") or ()]
            report = stored.report | {"saturated": cores}
            return stored._replace(pattern=stored.pattern.scaled(1 / factor), report=report)

        beam = self.keywords.number("CNMFWHM")
        return replace(
            self,
            keywords=self.keywords.updated({"CNMFWHM": beam / factor} if beam else {}),
            layers={key: layer(each) for key, each in self.layers.items()},
            inputs=list(map(frame, self.inputs)),
            parameters=rescaled(dict(self.parameters), 1 / factor),
        )

    def image(self, name: str, number: int = 1) -> Pixels | None:
        """Open the image of this name, if there is one. Frames are numbered from 1."""
        layer = self.layers.get((name, number))
        return layer.open() if layer else None


def is_output(file: InputFile) -> bool:
    """Return whether `reconstruct` wrote this file. Other programs' copies of one image keep CNFORMAT too."""
    has_sky = any(hdu.name == "SKY" and len(hdu.shape) == 2 for hdu in file.hdus)
    return has_sky and isinstance(file.keywords.get("CNFORMAT"), int)


def read_output(path: Path) -> StoredOutput:
    """Read an output that is not compressed."""
    return output_in(open_input(str(path), None))


def output_in(file: InputFile) -> StoredOutput:
    """Read the output that an opened file holds."""
    if not is_output(file):
        raise InputError("is not an output of `chopnod reconstruct`", code="not-an-output", file=file.name)
    if file.keywords["CNFORMAT"] > FORMAT:
        cause = "is from a newer release of chopnod_dask"
        raise InputError(cause, "upgrade it", code="newer-format", file=file.name)
    hdus = {}
    for hdu in file.hdus:
        name, _, number = hdu.name.partition("_") if file.is_zarr else (hdu.name, "", str(hdu.version))
        if len(hdu.shape) == 2:
            hdus[name, int(number) if number.isdecimal() else 1] = hdu
    layers = {
        key: StoredLayer(partial(file.plane, hdu), _box(key[0], hdu, hdus["SKY", 1]))
        for key, hdu in hdus.items()
    }
    return _assembled(file.name, file.keywords_of(hdus["SKY", 1]), layers, file.table)


def output_of(name: str, product: Product) -> StoredOutput:
    """Read an output that has not been written."""
    layers = list(product.layers)
    stored = {(layer.name, layer.version or 1): StoredLayer.of(layer.pixels) for layer in layers}
    return _assembled(name, Keywords.of(layers[0].header), stored, product.tables.get)


def stored_problems(entries: Mapping[str, Any]) -> tuple[Problem, ...]:
    """Return the problems among a run's parameters or in a frame's report."""
    if "problems" in entries:
        return tuple(map(Problem.from_json, entries["problems"]))
    return *map(old_warning, entries.get("warnings", ())), *map(old_note, entries.get("notes", ()))


def _box(name: str, layer: Hdu, sky: Hdu) -> Box:
    """Return where a layer lies. A margin is equally wide on opposite sides, and a mosaic has a WCS."""
    if name == "MARGIN":
        top, left = ((inner - outer) // 2 for inner, outer in zip(sky.shape, layer.shape, strict=True))
    else:
        top, left = (
            round((sky.keywords.number(key) or 0) - (layer.keywords.number(key) or 0))
            for key in ("CRPIX2", "CRPIX1")
        )
    return Box.of(layer.shape, (top, left))


def _assembled(
    name: str, keywords: Keywords, layers: Mapping[tuple[str, int], StoredLayer], table: Callable[[str], Any]
) -> StoredOutput:
    """Add to an output's images what its tables say. `table` returns the columns of one, or None."""
    try:
        frames, settings = table("INPUTS"), table("PARAMETERS")
        if frames is not None:
            rows = zip(*frames.values(), strict=True)
            inputs = [_frame(dict(zip(frames, row, strict=True))) for row in rows]
            if settings is None:
                problems = [problem.about(frame.name) for frame in inputs for problem in frame.problems]
                return StoredOutput(name, keywords, layers, inputs, {}, tuple(problems))
            parameters = dict(zip(settings["NAME"], map(json.loads, settings["VALUE"]), strict=True))
            return StoredOutput(name, keywords, layers, inputs, parameters, stored_problems(parameters))
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        cause = "its table INPUTS or PARAMETERS is damaged"
        raise InputError(cause, "reconstruct it again", code="damaged-file", file=name) from None
    cause = "has lost its table INPUTS, which gives the throws and the noise"
    remedy = "give the whole output, or reconstruct it again"
    raise InputError(cause, remedy, code="incomplete-output", file=name)


def _frame(row: Mapping[str, Any]) -> StoredFrame:
    chop, nod = _offset(row["CHOPDX"], row["CHOPDY"]), _offset(row["NODDX"], row["NODDY"])
    report = dict(json.loads(row["REPORT"]))
    model = row.get("MODEL", row.get("BINMODEL"))
    return StoredFrame(
        name=row["FILE"],
        pattern=NO_THROW if chop is None else BeamPattern(chop, nod),
        scale=float(row["SCALE"]),
        noise=float(row["NOISE"] or 0),
        report=report,
        problems=stored_problems(report),
        model=None if model is None else json.loads(model),
    )


def _offset(dx: float | None, dy: float | None) -> Offset | None:
    """Return None for a missing offset, which is NaN in FITS and null in Zarr."""
    return None if dx is None or dy is None or not math.isfinite(dx + dy) else (float(dx), float(dy))
