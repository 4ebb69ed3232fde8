"""Measuring how the displaced beams differ from the source, in the residual of a pilot fit."""

from __future__ import annotations

import numpy as np

from ...core.frame import Array
from ...measure.constants import CONSTANTS
from ...measure.scales import BAND_LEVELS, FREEDOM
from .likelihood import BEAM_BANDS, Likelihood
from .optics import LARGEST_SHIFT, Aberration, Optics

# Each in the order of an Aberration's fields.
_IDEAL = np.array(Aberration())
_LEAST = np.array([-LARGEST_SHIFT, -LARGEST_SHIFT, 0.2, -1.0, -1.0])
_MOST = np.array([LARGEST_SHIFT, LARGEST_SHIFT, 1.6, 5.0, 5.0])
"""What the operator's filters can represent."""


def refine_optics(term: Likelihood, sky: Array) -> Optics:
    """One Gauss–Newton step on the aberrations, under the frame's covariance and a Gaussian prior.

    The penalty leaves the sky a little too faint and smooth, which would pass for an aberration. So a change
    that all beams share is fitted too, and dropped. Beams stay ideal unless the data clearly say otherwise,
    by more than what is left of that bias.
    """
    optics, count = term.model.optics, len(term.operator.beams)
    beams = [term.operator.apply(sky, term.box, slice(b, b + 1)) for b in range(count)]
    residual = np.nan_to_num(term.planes[0] - sum(beams)).ravel()
    design = np.array([derivatives(beam) for beam in beams])
    design[0] = design.sum(axis=0)
    design = design.reshape(-1, *term.box.shape)
    weighted = np.array([term.precision.apply(column) for column in design]).reshape(len(design), -1)

    usual = np.array([CONSTANTS.usual_shift] * 2 + [CONSTANTS.usual_gain] + [CONSTANTS.usual_shift] * 2)
    present, pull = np.array([_IDEAL, *optics.aberrations]) - _IDEAL, np.tile(usual, count) ** -2.0
    covariance = np.linalg.pinv(weighted @ design.reshape(len(design), -1).T + np.diag(pull), hermitian=True)
    step = (covariance @ (weighted @ residual - pull * present.ravel())).reshape(count, -1)
    found = (present + np.clip(step, -3 * usual, 3 * usual))[1:]
    # The bias is symmetric about a source, so it feigns a gain or a blur but no shift.
    least = usual * [0, 0, 1, 0.5, 0.5]
    errors = np.sqrt(np.abs(np.diag(covariance))).reshape(count, -1)[1:]
    if not (np.abs(found) > np.maximum(CONSTANTS.threshold * errors, least)).any():
        found *= 0
    rows = np.clip(_IDEAL + found, _LEAST, _MOST).round(3) + 0.0
    return optics._replace(aberrations=tuple(Aberration(*row) for row in rows.tolist()))


def derivatives(beam: Array) -> Array:
    """Of a beam's image by each field of its aberration, as finite differences."""
    columns = np.zeros((len(_IDEAL), *beam.shape), beam.dtype)
    left, right, below, above = beam[:, :-2], beam[:, 2:], beam[:-2], beam[2:]
    columns[0, :, 1:-1], columns[1, 1:-1] = (left - right) / 2, (below - above) / 2
    columns[2] = beam
    columns[3, :, 1:-1], columns[4, 1:-1] = (
        (left + right) / 2 - beam[:, 1:-1],
        (below + above) / 2 - beam[1:-1],
    )
    return columns


def refine_beam_error(term: Likelihood, residual: Array, displaced: Array) -> float:
    """Move the beam error toward the value whose model variance explains the residual in bright beams.

    A source that the penalty has shrunk leaves a residual in all its beams. The part of it that the residual
    on the source itself predicts is no fault of the beams, and is taken off.
    """
    model, bands = term.model, term.bands
    central, *others = term.operator.beams
    misses, beams = bands.energies(residual), bands.energies(displaced)
    # The present value counts as much as a few cells, so it stays where no beam is bright.
    total = count = 10.0
    for band in range(BEAM_BANDS):
        noise, cell = model.variances[band], 2 ** BAND_LEVELS[band]
        excess = bands.local_variance(misses[band], band) - noise
        shrinkage = sum(
            (beam.weight / central.weight) ** 2
            * np.roll(
                excess, (round((beam.dy - central.dy) / cell), round((beam.dx - central.dx) / cell)), (0, 1)
            )
            for beam in others
        )
        excess -= CONSTANTS.shrinkage_share * np.maximum(shrinkage, 0)
        expected = model.beam_error**2 * bands.local_variance(beams[band], band)
        weights = (expected / (expected + 4 * noise)) ** 2 * bands.coverage(band) * float(FREEDOM[band])
        total += float((weights * np.clip(excess / np.maximum(expected, 1e-20), -3, 3)).sum())
        count += float(weights.sum())
    change = np.clip(total / count, 0.1, 4) ** 0.5
    return float(np.clip(model.beam_error * change, 1e-3, 1))
