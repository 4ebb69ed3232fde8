"""The pilot fit measures the models of a few frames, by fitting one window of them in memory.

A frame's noise, stripes and beams show only in the residual of a fitted sky, and the fit needs them in turn.
So rounds of the fit alternate with measurements by `estimator.FrameEstimator`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ....core.box import Box, Shape
from ....core.frame import Array, Frame
from ....imaging.sample import richest_window
from ....kernels.pyramid import resample
from ....model.frame_model import UNEVEN, FrameModel, read_planes
from ....model.optics import Optics
from ....model.scales import CELL, SMOOTH_LEVEL
from ....model.stripes import Stripes
from ....model.surface import Surface
from ....model.tuning import TUNING
from ....model.weights import smooth_background
from ....options.settings import Settings
from ...base import Patch
from ..fit.continuation import Fit
from ..fit.prior import LassoPrior
from ..fit.state import State
from .bumps import bump_errors
from .estimator import FrameEstimator, pilot_errors
from .first_guess import first_guess, stripe_search
from .large_object import may_have_missed_large_object, may_hold_large_object, shares_in_view

_WIDE_LEVEL = 4
"""Emission counts as wide if it survives averaging to this level of the pyramid."""


class PilotResult(NamedTuple):
    """This is what one pilot fit has found."""

    models: list[FrameModel]
    """Each frame has a model, whose variances are in `unit`."""
    unit: float
    window: Box
    empty: bool
    """This says whether the fitted sky explains the data no better than an empty one."""
    height: float
    """This is the height of the sky's brightest wide emission, in `unit`."""
    plane_powers: list[float]
    """In a mosaic, the plane that the sky leaves in each frame has this mean square, in the data's unit."""


def margin_for(optics: Sequence[Optics]) -> Shape:
    """Return the rows and columns of sky beyond the frames that any of their beams can see."""
    rows, columns = np.max([each.reach for each in optics], axis=0).tolist()
    return rows, columns


def run_pilot(
    group: Sequence[tuple[Frame, Optics, Surface | None]],
    settings: Settings,
    prior: LassoPrior,
    in_mosaic: bool,
) -> PilotResult:
    """Measure the models of frames that fill the same box, starting from their optics and surfaces."""
    frames = [frame for frame, _, _ in group]
    searches = [stripe_search(frame, settings) for frame in frames]
    # Stripes can be measured only on a whole frame.
    window = frames[0].box if any(searches) else richest_window(frames[0])
    guesses = [first_guess(frame, optics, window, settings, own) for frame, optics, own in group]
    unit = float(np.median([model.noise for model in guesses if model.noise] or 1.0))
    models = [model._replace(noise=model.noise or unit, slot=k) for k, model in enumerate(guesses)]

    box = window.aligned(CELL)
    despike = settings.despike is not False
    domain = box.overlap(frames[0].box).grown(margin_for([optics for _, optics, _ in group])).aligned(CELL)

    def read() -> list[Patch]:
        return [
            Patch(k, box.within(domain), read_planes(frame, models[k], box, unit, despike, "f4"))
            for k, frame in enumerate(frames)
        ]

    def start(patches: list[Patch], *, large_object: bool) -> _Pilot:
        rounds = TUNING.large_settling_rounds if large_object else TUNING.settling_rounds
        estimators = [
            FrameEstimator(frame, patch, window, own, unit, settings, rounds, in_mosaic=in_mosaic)
            for frame, patch, own in zip(frames, patches, searches, strict=True)
        ]
        assumed = [model._replace(large_object=large_object) for model in models]
        state = State.blank(domain.shape, len(frames), "f4")
        fit = Fit(patches, assumed, state, Box.of(domain.shape), prior)
        return _Pilot(fit, estimators, rounds)

    if settings.background is None:
        pilot = _with_any_large_object(read, start, models, unit)
    else:
        pilot = start(read(), large_object=False)
    pilot.run()
    fit = pilot.fit
    empty = _is_empty(fit)
    height = float(resample(fit.sky(), 0, _WIDE_LEVEL).max())
    powers = _plane_powers(fit, unit) if in_mosaic else []
    bumps = bump_errors(fit) if settings.background is None else None
    models = _flattened_if_possible(fit)
    if bumps:
        inside = window.within(box).slices
        models = [
            _with_bumps(model, window, unit * each[inside].astype(float))
            for model, each in zip(models, bumps, strict=True)
        ]
    return PilotResult(models, unit, window, empty, height, powers)


def _with_any_large_object(
    read: Callable[[], list[Patch]],
    start: Callable[..., _Pilot],
    models: Sequence[FrameModel],
    unit: float,
) -> _Pilot:
    """Return a pilot fit that assumes a large object if the frames show one, and else an ordinary one.

    A fit changes its patches, so each `start` needs them `read` afresh.
    """
    patches = read()
    if any(may_hold_large_object(*each, unit) for each in zip(patches, models, strict=True)):
        trial = start(patches, large_object=True)
        trial.run(down_to=TUNING.flat_start_error)
        if shares_in_view(trial.fit).of_beams >= TUNING.least_in_view:
            return trial
        # Dropping the trial first bounds the memory.
        del trial, patches
        patches = read()
    ordinary = start(patches, large_object=False)
    ordinary.run()
    if may_have_missed_large_object(ordinary.fit):
        # This trial runs to its end, so that a real background has left its sky again.
        trial = start(read(), large_object=True)
        trial.run()
        if shares_in_view(trial.fit).of_image > TUNING.least_on_frame:
            return trial
    return ordinary


def _plane_powers(fit: Fit, unit: float) -> list[float]:
    """Return the mean square of the plane that fits each frame's level and residual, in the data's unit."""
    sky = fit.sky()
    powers = []
    for term, model in zip(fit.terms, fit.models, strict=True):
        y, x = np.nonzero(np.isfinite(term.data))
        values = term.residual(sky)[y, x].astype(float) * unit + model.level
        design = np.column_stack([np.ones(len(x)), x, y])
        plane = design @ np.linalg.lstsq(design, values)[0]
        powers.append(float(plane @ plane) / max(len(plane), 1))
    return powers


def _with_bumps(model: FrameModel, window: Box, errors: Array) -> FrameModel:
    """Return the model in which the window's pixels have these further errors."""
    return model._replace(stripes=(model.stripes or Stripes.none(window))._replace(bumps=errors))


class _Pilot:
    """This class fits the sky and measures the frames in turn."""

    def __init__(self, fit: Fit, estimators: Sequence[FrameEstimator], settling_rounds: int) -> None:
        self.fit = fit
        self._settling_rounds = settling_rounds
        self._estimators = estimators
        self._rounds = self._restarts = 0
        self._measure()

    def run(self, down_to: float = 0.0) -> None:
        """Run those of the remaining rounds in which the pixels' relative error is above `down_to`.

        A bright source passes for noise until it is fitted, so the measured noise may collapse in one round.
        The fit would then overshoot into what the throw cannot see, and those ghosts would feign flaws in the
        beams. So the continuation starts again from that sky, without momentum. It does so too when a
        source on a star's negative beam has been taken off the data, since the late rounds adapt too slowly.
        """
        errors = [error for error in pilot_errors(self._settling_rounds) if error > down_to]
        while self._rounds < len(errors):
            first = self._rounds == 0 and self._restarts == 0
            self.fit.run_round(self._rounds, errors[self._rounds], first=first)
            self._rounds += 1
            hidden = self._hidden_sources()
            fall = self._measure()
            collapsed = fall > TUNING.restart_fall and self._restarts < self._settling_rounds
            if collapsed or self._hidden_sources() > hidden:
                self._rounds = 0
                self._restarts += 1
                self.fit.state.drop_momentum()

    def _hidden_sources(self) -> int:
        return sum(estimator.hidden_sources for estimator in self._estimators)

    def _measure(self) -> float:
        """Update the frames' models. Return the largest factor by which the variance of a fine band fell."""
        fit = self.fit
        sky = fit.sky()
        before = np.array([model.variances for model in fit.models])
        for k, estimator in enumerate(self._estimators):
            weights = fit.state.weights[k][fit.patches[k].box.slices]
            fit.models[k] = estimator.update(fit.models[k], sky, weights, self._rounds)
        return float(np.max((before / [model.variances for model in fit.models])[:, :SMOOTH_LEVEL]))


def _is_empty(fit: Fit) -> bool:
    """Return whether the sky lowers the objective by less than one component at twice the threshold."""
    objective, coefficients = fit.objective, fit.state.coefficients
    objective.move_to([np.zeros_like(each) for each in coefficients])
    gain = objective.value()
    objective.move_to(coefficients)
    gain -= objective.value()
    return gain < 2 * TUNING.threshold**2


_FEWEST_THROWS = 4
"""A quadratic sky has three unknowns, so it can give any levels to three frames."""


def _flattened_if_possible(fit: Fit) -> list[FrameModel]:
    """Return the models without their backgrounds if the fit, taken further, needs none.

    Otherwise return them as they are. In one frame, wide and faint emission looks just like a background. But
    no sky can mimic the backgrounds of frames with many different throws.
    """
    measured = list(fit.models)
    if len({model.optics.pattern for model in measured}) < _FEWEST_THROWS:
        return measured
    if not any(model.variances[-1] > UNEVEN * model.variances[1] for model in measured):
        return measured
    before = _background_powers(fit, measured)
    fit.models = [model.without_background() for model in measured]
    fit.state.drop_momentum()
    for number in range(TUNING.settling_rounds):
        fit.run_round(number, TUNING.last_error)
    left = _background_powers(fit, measured)
    return fit.models if np.all(left < TUNING.flat_share * np.maximum(before, before.mean())) else measured


def _background_powers(fit: Fit, models: list[FrameModel]) -> Array:
    """Return the mean square of the smooth background in each frame's residual."""
    sky = fit.sky()
    backgrounds = (
        smooth_background(term.residual(sky), patch.planes[1], model.variances)
        for term, patch, model in zip(fit.terms, fit.patches, models, strict=True)
    )
    return np.array([np.mean(np.square(each, dtype=np.float64)) for each in backgrounds])
