"""One accelerated, projected gradient step under penalties whose weights vary from pixel to pixel."""

from __future__ import annotations

from ..core.frame import Array
from .jit import row_kernel

SKY, AHEAD, STEP, DOUBT, SLOPE, BEND, PULL = range(7)
"""The planes of a state: the sky, the point from which the next step starts, each pixel's step length,
the variance that a pixel's beams add to the data, and the weights of the three penalties."""
PLANES = 7


@row_kernel
def _bend_row(sky: Array, weights: Array, y: int, out: Array) -> None:
    """The weighted Laplacian of one row; zero along the image's edge."""
    if y == 0 or y == len(sky) - 1:
        for i in range(out.size):
            out[i] = 0
        return
    above, row, below, weight = sky[y - 1], sky[y], sky[y + 1], weights[y]
    four = sky.dtype.type(4)
    for i in range(row.size - 2):
        around = (above[i + 1] + below[i + 1]) + (row[i] + row[i + 2])
        out[i + 1] = weight[i + 1] * (around - four * row[i + 1])
    out[0] = out[row.size - 1] = 0


@row_kernel
def _add_smoothness(sky: Array, slopes: Array, y: int, bends: Array, gradient: Array) -> None:
    above, row, below = sky[y - 1], sky[y], sky[y + 1]
    upper, weight, lower = slopes[y - 1], slopes[y], slopes[y + 1]
    for i in range(row.size - 2):
        here, own = row[i + 1], weight[i + 1]
        along = min(own, weight[i]) * (here - row[i]) + min(own, weight[i + 2]) * (here - row[i + 2])
        up, down = min(own, upper[i + 1]), min(own, lower[i + 1])
        gradient[i + 1] += along + (up * (here - above[i + 1]) + down * (here - below[i + 1]))
    above, bend, below = bends[(y - 1) % 3], bends[y % 3], bends[(y + 1) % 3]
    four = sky.dtype.type(4)
    for i in range(row.size - 2):
        gradient[i + 1] += ((above[i + 1] + below[i + 1]) + (bend[i] + bend[i + 2])) - four * bend[i + 1]


@row_kernel
def descend(state: Array, gradient: Array, momentum: float, bends: Array) -> None:
    """Step `state` in place, given the gradient of the misfit at AHEAD, which is left zeroed.

    The outermost pixels stay as they are. `bends` is room for three rows.
    """
    height, width = gradient.shape
    zero, carry = gradient.dtype.type(0), gradient.dtype.type(momentum)
    _bend_row(state[AHEAD], state[BEND], 0, bends[0])
    _bend_row(state[AHEAD], state[BEND], 1, bends[1])
    for y in range(1, height):
        if y < height - 1:
            _bend_row(state[AHEAD], state[BEND], y + 1, bends[(y + 1) % 3])
            _add_smoothness(state[AHEAD], state[SLOPE], y, bends, gradient[y])
        if y > 1:
            # A row moves only once its neighbours have seen it.
            sky, ahead, force = state[SKY, y - 1], state[AHEAD, y - 1], gradient[y - 1]
            step, pull = state[STEP, y - 1], state[PULL, y - 1]
            for i in range(width - 2):
                value = ahead[i + 1] - step[i + 1] * (force[i + 1] + pull[i + 1])
                value = value if value > zero else zero
                ahead[i + 1] = value + carry * (value - sky[i + 1])
                sky[i + 1] = value
                force[i + 1] = zero
