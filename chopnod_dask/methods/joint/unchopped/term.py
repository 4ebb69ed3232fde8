"""This module holds the calibrated map as the joint method keeps it, and its term of the objective.

The term is ½ Σ w (Bu − m)², over the map's cells. B averages the sky down to those cells and blurs it there
by the rest of the map's beam. The weights w hold the map's noise and how far it may differ from the sky. They
come from the data alone (`pieces`).
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ....core.box import Box, Shape
from ....core.frame import Array, Frame
from ....core.problems import Problem, doubtful, note
from ....imaging.binning import binned
from ....imaging.peaks import SIGMA_TO_FWHM
from ....kernels.pyramid import add_expanded_rows, analyse
from ....kernels.team import share_rows
from ....model.scales import CELL, LEVELS
from ....model.tuning import TUNING
from ...base import Choices, Patch
from ...resident import Halo
from ..fit.objective import Bounds
from ..fit.state import SplitSky, State
from .model import MapBeam, MapModel, component_variance

_POOR_MATCH = 0.25
"""The share of the emission from which a difference is more than beams and calibrations usually make."""


class MapTerm:
    """One piece's term of the objective. It adds nothing to the misfit, which counts only the frames."""

    def __init__(self, patch: Patch, beam: MapBeam, kept: Array, core: Box, floor: float) -> None:
        """Take the piece from a patch, which holds each cell's value and stated weight in all its pixels.

        `kept` is the state's plane for the weights in force, and `floor` the map's lowest level.
        """
        self.beam, self._floor = beam, floor
        self.box = patch.box.grown((beam.reach, beam.reach)).aligned(beam.cell).overlap(Box.of(kept.shape))
        self._own = patch.box.within(self.box).on_level(beam.level).slices
        self._core = core.overlap(self.box).within(self.box).on_level(beam.level).slices
        cells = (slice(None, None, beam.cell),) * 2
        self._patch_box = patch.box
        shape = self.box.on_level(beam.level).shape
        self.data, self.weights, self._residual = np.zeros((3, *shape), patch.planes.dtype)
        self.data[self._own], self._stated = np.nan_to_num(patch.planes[:, *cells])
        self.weights[self._own] = self._kept = kept[patch.box.slices][cells]

    def reweigh(self, error: float) -> None:
        """Give each cell this relative error, as the frames' pixels have it during the continuation.

        Otherwise the map would lead while the frames are distrusted, and leave ridges along the throw.
        """
        share = TUNING.map_coherence * (error - TUNING.last_error) ** 2
        added = share * (self.data[self._own] - self._floor) ** 2
        self.weights[self._own] = self._kept[...] = self._stated / (1 + self._stated * added)

    def residual(self, sky: Array) -> Array:
        """Return m − Bu in the cells of `box`."""
        return np.asarray(self.data - self.beam.apply(sky[self.box.slices]))

    def move_to(self, sky: SplitSky) -> float:
        fine, coarse = sky[0][self.box.slices], np.ascontiguousarray(sky[1][self.box.on_level(1).slices])
        own = np.empty(fine.shape, fine.dtype)
        share_rows(add_expanded_rows, self.box.shape, fine, None, coarse, False, own)
        self._residual[...] = self.data - self.beam.apply(own)
        return 0.0

    def value(self) -> float:
        return float(np.sum((self.weights * self._residual**2)[self._core], dtype=np.float64)) / 2

    def add_gradient(self, total: Array, window: Box, *, replace: bool = False) -> None:
        if replace:
            total.fill(0)
        part, coarse = total[self.box.slices], self.beam.adjoint(-self.weights * self._residual, 1)
        share_rows(add_expanded_rows, self.box.shape, part, None, coarse, False, part)

    def halo(self, origin: Box, width: Shape) -> Halo:
        """Return the residual's halo, for a block that lies at `origin`."""
        return Halo(self._residual[self._own], self._patch_box.placed_in(origin), self.beam.level, width)

    def add_bounds(self, bounds: Bounds) -> None:
        """Add the sums of the Hessian's rows, which bound it because none of its elements is negative."""
        # A component reaches past its own cell.
        box = self.box.grown((CELL, CELL)).aligned(CELL).overlap(Box.of(bounds.curvatures[0].shape))
        seen = np.zeros(box.shape, self.weights.dtype)
        np.maximum(self.beam.adjoint(self.weights), 0, out=seen[self.box.within(box).slices])
        # Any shares of a step that add up to 1 are stable. These let wide components go first.
        shares = (2 * bounds.damping) ** np.arange(LEVELS)
        for level, total in enumerate(analyse(seen, LEVELS)):
            own = box.on_level(level).slices
            bounds.curvatures[level][own] += total * float(shares.sum() / shares[level])
            bounds.informations[level][own] += total * (
                4**level / (4 * math.pi * self.beam.area(component_variance(level)))
            )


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

    def terms(self, patches: Sequence[Patch], state: State, core: Box, unit: float) -> list[MapTerm]:
        """Return a term for each piece. The pieces do not overlap, so they share the state's last slot."""
        floor = self.model.scale * (self.model.floor - self.model.zero) / unit
        return [MapTerm(patch, self.model.beam, state.weights[-1], core, floor) for patch in patches]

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
                options={"unchopped_scale": "VALUE"} if self.scale_given else {},
            )
        if model.pedestal < 0:
            cause = (
                f"falls to {model.floor:.4g}, below --unchopped-zero {self.zero[0]:g}, "
                "so the sky is negative there"
            )
            yield doubtful(
                "map-below-zero", cause, "check that zero", file=self.name, floor=float(model.floor)
            )


def _with_error(value: float, error: float, given: bool) -> str:
    if given:
        return f"{value:g} (given)"
    digits = math.floor(math.log10(abs(value) / error)) + 2 if value and error else 4
    return f"{value:.{min(max(digits, 2), 8)}g} ± {error:.2g}"
