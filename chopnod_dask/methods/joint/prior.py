"""The weights of the penalties, which follow the sky: strong where it is flat, weak where it has structure."""

from __future__ import annotations

import numpy as np

from ...core.frame import Array
from ...kernels.descent import BEND, DOUBT, PULL, SKY, SLOPE
from ...kernels.smooth import blur

REACH = 12
P = dict(
    a1=0.38,
    d1=0.33,
    q1=0.72,
    a2=0.44,
    d2=0.2,
    q2=0.62,
    m=0.007,
    dm=0.67,
    qm=1.1,
    k1=0.23,
    k2=0.04,
    e0=0.11,
    end=0.41,
    e1=0.003,
    every=20,
    cap=0.998,
    x12=0.33,
    x21=0.1,
    fine=0.024,
    boost=8.0,
    boosts=2.0,
    mom=3.0,
    v0=0.0,
    v1=2.0,
    v2=0.25,
)


def reweigh(
    sky: Array, smoothing: float, sparsity: float, beam_error: float, rough: bool, state: Array
) -> None:
    """Set the state's penalty weights and doubt from a sky in units of the noise."""
    slope, bend = np.zeros((2, *sky.shape), sky.dtype)
    here = sky[1:-1, 1:-1]
    steps = [side - here for side in (sky[:-2, 1:-1], sky[2:, 1:-1], sky[1:-1, :-2], sky[1:-1, 2:])]
    slope[1:-1, 1:-1] = sum(step * step for step in steps) / 2
    bend[1:-1, 1:-1] = sum(steps) ** 2
    level = blur(sky, 1, 2)
    slope, bend = blur(slope, 1), blur(bend, 1)
    e1 = slope + P["x21"] * bend
    e2 = bend + P["x12"] * slope
    state[SLOPE] = smoothing * P["a1"] * (e1 + P["d1"] ** 2 + (P["k1"] * level) ** 2) ** -P["q1"]
    state[BEND] = smoothing * P["a2"] * (e2 + P["d2"] ** 2 + (P["k2"] * level) ** 2) ** -P["q2"]
    state[PULL] = sparsity * P["m"] * (1 + level / P["dm"]) ** -P["qm"]
    state[DOUBT] = (
        beam_error**2 * (P["v0"] * blur(sky * sky, 1) + P["v1"] * slope + P["v2"] * bend)
        + rough * P["fine"] ** 2 * bend
    )
    for plane in state[SLOPE], state[BEND]:
        plane[:2] = plane[-2:] = plane[:, :2] = plane[:, -2:] = 0


def stiffness(state: Array) -> Array:
    """A diagonal bound on the Hessian of the penalties."""
    bend = state[BEND]
    total = 8 * state[SLOPE] + 32 * bend
    total[1:-1, 1:-1] += 8 * ((bend[:-2, 1:-1] + bend[2:, 1:-1]) + (bend[1:-1, :-2] + bend[1:-1, 2:]))
    return total
