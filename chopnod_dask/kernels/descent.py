"""One step of FISTA on non-negative coefficients, with a penalty and a step length for each."""

from __future__ import annotations

from ..core.frame import Array
from .jit import row_kernel


@row_kernel
def descend(
    values: Array, ahead: Array, gradient: Array, penalty: Array, step: Array, momentum: float
) -> None:
    """Step `values` and the extrapolated point `ahead` in place. The gradient at `ahead` is left zeroed."""
    zero, carry = values.dtype.type(0), values.dtype.type(momentum)
    for y in range(len(values)):
        now, then, force, pull, length = values[y], ahead[y], gradient[y], penalty[y], step[y]
        for i in range(now.size):
            value = then[i] - length[i] * (force[i] + pull[i])
            value = value if value > zero else zero
            then[i] = value + carry * (value - now[i])
            now[i] = value
            force[i] = zero
