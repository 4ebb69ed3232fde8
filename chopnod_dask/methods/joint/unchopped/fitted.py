"""The calibrated map as the joint method keeps it: its patches and term, and what is told of it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ....core.box import Box
from ....core.frame import Array, Frame, Unchopped
from ....core.problems import Problem, doubtful, note
from ....imaging.binning import binned
from ....imaging.peaks import SIGMA_TO_FWHM
from ....model.tuning import Tuning
from ....options.settings import Settings
from ...base import Choices, Patch
from ..fit.state import State
from .model import MapModel
from .term import MapTerm

_POOR_MATCH = 0.25
"""The share of the emission from which a difference is more than beams and calibrations usually make."""


class MapFit(NamedTuple):
    """All that the joint method keeps of the map. Its pixels come as patches."""

    name: str
    model: MapModel
    unit: str
    conversion: float | None
    """The factor from the map's unit to the sky's, where both are known."""
    scale_given: bool
    zero_given: bool
    widened: float
    """The factor by which the frames show the beam to be wider than stated."""

    @classmethod
    def of(cls, unchopped: Unchopped, model: MapModel, settings: Settings) -> MapFit:
        given = settings.unchopped_scale is not None, settings.unchopped_zero is not None
        widened = model.beam.width / MapModel.of(unchopped, model.tuning).beam.width
        return cls(unchopped.name, model, unchopped.unit, unchopped.conversion, *given, widened)

    @property
    def scale(self) -> tuple[float, float]:
        """The scale and its error, as `Settings.unchopped_scale` means them."""
        return self.model.scale / (self.conversion or 1), self.model.scale_error / (self.conversion or 1)

    @property
    def zero(self) -> tuple[float, float]:
        """The zero and its error, as `Settings.unchopped_zero` means them."""
        return self.model.zero - self.model.pedestal / self.model.scale, self.model.zero_error

    def prepare(self, piece: Frame, box: Box, unit: float) -> Array:
        """Return each cell's mean and weight, repeated in all its pixels. `box` is made of whole cells."""
        side = self.model.beam.cell
        variance = piece.read_variance(box)
        assert variance is not None
        data = binned(piece.read(box), side) / unit
        weights = np.nan_to_num((unit * side) ** 2 / variance[::side, ::side])
        return np.array([data, weights]).repeat(side, axis=1).repeat(side, axis=2)

    def terms(
        self, patches: Sequence[Patch], state: State, core: Box, unit: float, tuning: Tuning
    ) -> list[MapTerm]:
        """Return a term for each piece. The pieces do not overlap, so they share the state's last slot."""
        floor = self.model.scale * (self.model.floor - self.model.zero) / unit
        return [MapTerm(patch, self.model.beam, state.weights[-1], core, floor, tuning) for patch in patches]

    def images(self, terms: Sequence[MapTerm], sky: Array, unit: float) -> dict[str, Array]:
        """Return the residual m − Bu, and the σ of white noise in the pixels that has the fit's weights."""
        side = self.model.beam.cell
        images = np.full((2, *sky.shape), np.nan, sky.dtype)
        for term in terms:
            known = term.weights > 0
            cells = np.where(
                known, [term.residual(sky), side / np.sqrt(np.where(known, term.weights, 1))], np.nan
            )
            part = images[:, *term.box.slices]
            np.fmax(part, unit * cells.repeat(side, 1).repeat(side, 2), out=part)
        return {"MAPRESID": images[0], "MAPNOISE": images[1]}

    def choices(self) -> Choices:
        model = self.model
        scale, error = self.scale
        return {
            "unchopped_fit": {
                "scale": scale,
                "scale_error": error,
                "zero": self.zero[0],
                "zero_error": model.zero_error,
                "mismatch": model.mismatch.typical,
                "overall_mismatch": model.mismatch.overall,
                "shift": list(model.shift),
                "beam_fwhm": SIGMA_TO_FWHM * model.beam.width,
            }
        }

    def cards(self) -> dict[str, tuple[Any, str]]:
        model = self.model
        scale, error = self.scale
        cards = {
            "CNMSCALE": (scale, "sky = CNMSCALE * (unchopped map - CNMZERO)"),
            "CNMSCERR": (error, "its error; 0 if it was given"),
            "CNMZERO": (self.zero[0], "in the map's unit"),
            "CNMZEERR": (model.zero_error, "its error; 0 if it was given"),
            "CNMLEVEL": (model.pedestal, "constant that a given zero adds to the sky"),
            "CNMLEERR": (model.scale * model.zero_error, "error of the sky's level"),
            "CNMDIFF": (model.mismatch.typical, "share by which map and sky typically differ"),
            "CNMFWHM": (SIGMA_TO_FWHM * model.beam.width, "[pixel] of the map's beam, as it was used"),
        }
        return {key: (float(f"{value:.7g}"), comment) for key, (value, comment) in cards.items()}

    def problems(self) -> Iterator[Problem]:
        """Yield the notes on how the map was matched, and the warnings where it matches badly."""
        model = self.model
        scale, error = self.scale
        how = ", at equal surface brightness" if self.conversion else ""
        cause = (
            f"scale {_with_error(scale, error, self.scale_given)}{how}; "
            f"zero {_with_error(*self.zero, self.zero_given)}{f' {self.unit}'.rstrip()}; "
            f"differs from the frames by {model.mismatch.overall:.0%}"
        )
        yield note("map-calibrated", cause, file=self.name, scale=float(scale), zero=float(self.zero[0]))
        shift = math.hypot(*model.shift)
        if shift > 0.5 or abs(self.widened - 1) > 0.05:
            cause = (
                f"matched to the frames, by a shift of {shift:.1f} px "
                f"and a beam {self.widened:.2f} times as wide"
            )
            yield note("map-matched", cause, file=self.name, shift=shift, widened=float(self.widened))
        share = float(max(model.mismatch))
        if share > _POOR_MATCH:
            yield doubtful(
                "map-differs",
                f"matches the frames poorly: they differ by {share:.0%} on the scales that both measure. "
                "What they contradict was left out, but wide emission from the map is as doubtful",
                "check its wavelength, WCS and beam"
                + (", and --unchopped-scale" if self.scale_given else ""),
                file=self.name,
                share=share,
            )
        if model.pedestal < 0:
            cause = (
                f"falls to {model.floor:.4g}, below --unchopped-zero {self.zero[0]:g}, "
                "so the sky is negative there"
            )
            yield doubtful(
                "map-below-zero", cause, "check that zero", file=self.name, floor=float(model.floor)
            )


def unused(unchopped: Unchopped) -> Problem:
    """Return the warning for a map whose scale cannot be found."""
    return doubtful(
        "map-unused",
        "was not used, since its scale cannot be found: it has too little structure "
        "in common with the frames",
        "check its WCS and beam, or give --unchopped-scale",
        file=unchopped.name,
    )


def _with_error(value: float, error: float, given: bool) -> str:
    if given:
        return f"{value:g} (given)"
    digits = math.floor(math.log10(abs(value) / error)) + 2 if value and error else 4
    return f"{value:.{min(max(digits, 2), 8)}g} ± {error:.2g}"
