"""The weights of the penalties, which follow the sky: strong where it is flat, weak where it has structure."""

from __future__ import annotations

import numpy as np

from ...core.frame import Array
from ...kernels.descent import BEND, DOUBT, PULL, SKY, SLOPE
from ...kernels.smooth import blur

REACH = 12
P = dict(
    a1=0.3,
    d1=0.1,
    q1=0.75,
    a2=0.3,
    d2=0.1,
    q2=0.75,
    m=0.02,
    dm=1.0,
    qm=0.5,
    s1=(1,),
    s2=(1,),
    sm=(1, 2),
    k1=0.0,
    k2=0.0,
    e0=0.3,
    hold=0.1,
    end=0.6,
    e1=0.003,
    every=20,
    cap=0.98,
    x12=0.0,
    sv=(1,),
)


def reweigh(sky: Array, smoothing: float, sparsity: float, beam_error: float, state: Array) -> None:
    """Set the state's penalty weights and doubt from a sky in units of the noise."""
    slope, bend = np.zeros((2, *sky.shape), sky.dtype)
    here = sky[1:-1, 1:-1]
    steps = [side - here for side in (sky[:-2, 1:-1], sky[2:, 1:-1], sky[1:-1, :-2], sky[1:-1, 2:])]
    slope[1:-1, 1:-1] = sum(step * step for step in steps) / 2
    bend[1:-1, 1:-1] = sum(steps) ** 2
    level = blur(sky, *P["sm"])
    slope = blur(slope, *P["s1"])
    state[SLOPE] = smoothing * P["a1"] * (slope + P["d1"] ** 2 + (P["k1"] * level) ** 2) ** -P["q1"]
    state[BEND] = (
        smoothing
        * P["a2"]
        * (blur(bend, *P["s2"]) + P["d2"] ** 2 + P["x12"] * slope + (P["k2"] * level) ** 2) ** -P["q2"]
    )
    state[PULL] = sparsity * P["m"] * (1 + level / P["dm"]) ** -P["qm"]
    state[DOUBT] = beam_error**2 * blur(sky * sky, *P["sv"])
    for plane in state[SLOPE], state[BEND]:
        plane[:2] = plane[-2:] = plane[:, :2] = plane[:, -2:] = 0


def stiffness(state: Array) -> Array:
    """A diagonal bound on the Hessian of the penalties."""
    bend = state[BEND]
    total = 8 * state[SLOPE] + 32 * bend
    total[1:-1, 1:-1] += 8 * ((bend[:-2, 1:-1] + bend[2:, 1:-1]) + (bend[1:-1, :-2] + bend[1:-1, 2:]))
    return total
