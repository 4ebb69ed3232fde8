"""The error that the default method would make: the map is observed, reconstructed and compared with itself.

That error is mostly what the throws cannot see, less what positivity and the prior fill in, which no linear
model of the method ranks well. So its own objective and minimiser run here, on a coarse grid. The noise is
white and known, so no pilot fit is needed.
"""

from __future__ import annotations

import math

import numpy as np

from ..core.beams import BeamPattern
from ..core.box import Box
from ..core.frame import Array
from ..core.signals import raise_if_signalled
from ..imaging.filters import gaussian_mean
from ..kernels.filters import TAPS
from ..methods.base import Patch
from ..methods.joint.fit.continuation import Fit, Schedule, Stage
from ..methods.joint.fit.prior import LassoPrior
from ..methods.joint.fit.state import State
from ..methods.joint.pilot.first_guess import DYNAMIC_RANGE
from ..model.frame_model import FrameModel
from ..model.optics import Optics, operator_for
from ..model.scales import CELL, LEVELS, WHITE_NOISE
from ..model.tuning import TUNING
from ..options.apertures import USUAL_ANNULUS
from .chart import Cutout, Setup
from .search import Throws

_ROUNDS, _ITERATIONS = 9, 115
"""The numbers of rounds and of iterations, which are the same for every map so that a plan is quick.

`benchmarks.accuracy.plans` shows what that costs.
"""
RESOLUTION = 0.2
"""The σ, in radii of the target, of the Gaussian over which the error is averaged.

Finer errors are noise, which no throw changes.
"""


class Forecast:
    """The map on a grid of cells, with north up and the target in the middle of the frame."""

    def __init__(self, cutout: Cutout, setup: Setup, noise: float) -> None:
        self._cell = setup.cell
        self._binning = setup.cell / setup.pixel
        # A beam's flaws are shared by only a few pixels, so they too average down in a cell.
        self._beam_error = TUNING.beam_error / self._binning
        columns, rows = (round(side / self._cell) for side in setup.field)
        self._frame = Box.of((rows, columns))
        self._box = self._frame.aligned(CELL)
        self._extent = self._box.grown((math.ceil(setup.reach / self._cell) + TAPS,) * 2).aligned(CELL)
        top, bottom, left, right = self._extent
        west = (np.arange(left, right) - (columns - 1) / 2) * self._cell
        north = (np.arange(top, bottom) - (rows - 1) / 2) * self._cell
        sky, self._known = cutout.resampled(self._cell, west, north)
        reached = self._frame.grown((round(setup.reach / self._cell),) * 2).within(self._extent)
        self.coverage = float(self._known[reached.slices].mean())
        """The share that the map shows of the sky within a throw of the frame."""
        sky -= np.median(sky)
        self._unit = max(noise / self._binning, np.abs(sky).max() / DYNAMIC_RANGE)
        self._sky = (sky / self._unit).astype(np.float32)
        self._on_frame = np.zeros(sky.shape, bool)
        self._on_frame[self._frame.within(self._extent).slices] = True
        radius = max(setup.radius, self._cell)
        near = np.hypot(west, north[:, None]) < USUAL_ANNULUS[1] * radius
        self._scored = near & self._on_frame & self._known
        self._width = RESOLUTION * radius / self._cell

    def error(self, throws: Throws) -> float:
        """Return the rms error out to the target's annulus, less the constant that chopping cannot see."""
        raise_if_signalled()
        optics = [
            Optics.ideal(BeamPattern.parallel((-east / self._cell, north / self._cell)))
            for east, north in (throw.offset for throw in throws)
        ]
        rows, columns = np.max([operator_for(each, "float32").reach for each in optics], axis=0).tolist()
        domain = self._box.grown((rows, columns)).aligned(CELL)
        part = domain.within(self._extent).slices
        patches = [
            Patch(k, self._box.within(domain), self._observed(k, each)) for k, each in enumerate(optics)
        ]
        models = [
            FrameModel(
                each, 1.0, WHITE_NOISE, WHITE_NOISE, self._beam_error, TUNING.usual_gain, filled=True, slot=k
            )
            for k, each in enumerate(optics)
        ]
        state = State.blank(domain.shape, len(optics), "f4")
        fit = Fit(patches, models, state, Box.of(domain.shape), LassoPrior())
        self._minimise(fit)
        seen = (self._on_frame & self._known)[part]
        wrong = gaussian_mean(fit.sky() - self._sky[part], seen, self._width, truncate=4)[self._scored[part]]
        return float(np.std(wrong) * self._unit) if wrong.size else math.nan

    def _observed(self, number: int, optics: Optics) -> Array:
        """Return a frame's data and weights. There are none where a beam is off the map."""
        box = self._box.within(self._extent)
        valid = self._on_frame[box.slices].copy()
        for dx, dy, _ in optics.beams:
            valid &= self._known[Box.of(box.shape, (round(dy), round(dx))).placed_in(box).slices]
        beams = operator_for(optics, "float32")
        data = beams.apply(self._sky, box)
        # Real negative beams are not exact copies, so those of bright sources leave what the method expects.
        noise = np.sqrt(1 + TUNING.coherence * (self._beam_error * np.minimum(data, 0)) ** 2)
        # Every set gets the same draw, so that none wins by luck.
        data += noise * np.random.default_rng(number).standard_normal(box.shape, np.float32)
        return np.array([np.where(valid, data, np.nan), valid], np.float32)

    def _minimise(self, fit: Fit) -> None:
        schedule = Schedule.within(_ITERATIONS, _ROUNDS)
        # Components that are wider than the method's widest on the frame's own pixels stay at 0.
        levels = max(LEVELS - round(math.log2(self._binning)), 2)
        for stage in fit.iterate(range(_ITERATIONS), schedule.errors()):
            if stage is Stage.REWEIGHTED:
                for steps in fit.state.steps[levels:]:
                    steps.fill(0)
