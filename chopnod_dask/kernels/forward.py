"""The paper's forward operator A: bilinear beams, and no sky outside the frame."""

from __future__ import annotations

import numpy as np

from ..core.beams import Beam
from ..core.frame import Array
from .jit import row_kernel
from .stencil import Rings, Stencils, advance, aim, applied, lead_in, make_rings, stencils
from .vectors import LANES, load_within, store_within, where_valid


def residual(sky: Array, data: Array, beams: tuple[Beam, ...]) -> Array:
    """f − Au for one frame; NaN in its holes."""
    sky, stencil = np.ascontiguousarray(sky), stencils((beams,), sky.dtype)
    out = np.empty(sky.shape, sky.dtype)
    _residual(sky, np.ascontiguousarray(data)[None], stencil, make_rings(sky, stencil, 1), out)
    return out


def chop(sky: Array, beams: tuple[Beam, ...]) -> Array:
    """Au."""
    return -residual(sky, np.zeros(sky.shape, sky.dtype), beams)


@row_kernel
def _residual(sky: Array, data: Array, stencil: Stencils, rings: Rings, out: Array) -> None:
    for y in range(-lead_in(rings), len(sky)):
        advance(sky, data, stencil, rings, y)
        if y >= 0:
            aimed, known, target = aim(rings, stencil, 0, 1, y), data[0, y], out[y]
            for x in range(0, known.size, LANES):
                observed = load_within(known, x)
                store_within(target, x, where_valid(observed, applied(rings, aimed, observed, x), observed))
