"""Which beam pattern the echoes of one band amount to, if any."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.beams import BeamPattern, Offset
from ..core.frame import Array
from .echoes import Echo, Echoes

_SIGNIFICANT = 6.5
"""In units of `Echoes.noise`. Noise alone reaches about 5.5 among the offsets of a large frame."""
_WEAKEST = 0.22
"""The least strength of a negative beam; ½ in theory, and down to 0.35 on real frames."""
_WHOLE = 0.75
"""The strength above which a negative beam is as bright as its source, and not half as bright."""
_COVERED = 0.4
"""The cover above which a beam must be seen if it exists."""
_BENT = 0.06
"""The share of the throw by which two negative beams may miss being opposite."""


class Sighting(NamedTuple):
    """A pattern in the pixels. Of four beams, either positive one may be the undisplaced source."""

    pattern: BeamPattern
    significance: float
    complete: bool
    """Whether every beam was seen, and none was taken to lie off the frame."""
    inverted: bool = False
    """Whether three beams are (+, −, +), so that the frame has the wrong sign."""


class _Axis(NamedTuple):
    """A trough, and whatever lies opposite it."""

    near: Echo
    far: Echo

    @property
    def depth(self) -> float:
        return self.near.depth + max(self.far.depth, 0)

    @property
    def two_sided(self) -> bool:
        near, far = self.near.strength, self.far.strength
        return self.far.cover > 0.1 and min(near, far) > max(_WEAKEST, 0.36 * max(near, far))

    @property
    def flawless(self) -> bool:
        opposite = _distance(self.near.offset, -self.far.offset) < 0.5
        return opposite and all(abs(end.strength - 0.5) < 0.1 for end in self)

    @property
    def offset(self) -> Array:
        if not self.two_sided:
            return self.near.offset
        # The edge of the frame shifts a beam that it cuts.
        weights = self.near.cover**4, self.far.cover**4
        return np.average([self.near.offset, -self.far.offset], axis=0, weights=weights)


def sight(echoes: Echoes, *, flawless: bool = False) -> Sighting | None:
    """`flawless` asks for negative beams of exactly half the strength, exactly opposite each other."""
    axes = _axes(echoes)
    if not axes:
        return None
    # A bright source outside the frame leaves a lone negative beam, which pairs with anything.
    paired = [axis for axis in axes if axis.two_sided and axis.depth > 0.4 * axes[0].depth]
    main = paired[0] if paired and not _outweighs(axes[0], paired[0]) else axes[0]
    significance = main.depth / echoes.noise / (2**0.5 if main.two_sided else 1)
    if significance < _SIGNIFICANT or (flawless and not main.flawless):
        return None

    def pixels(offset: Array) -> Offset:
        dx, dy = (offset * echoes.binning).round(2) + 0.0
        return float(dx), float(dy)

    rivals = [axis for axis in axes if axis is not main and _is_rival(axis, main, echoes)]
    for rival in rivals:
        if (nod := _nod(main, rival, echoes)) is not None:
            pattern = BeamPattern(pixels(main.offset), pixels(nod))
            return Sighting(pattern, significance, main.two_sided and rival.two_sided)
    if any(rival.depth > 0.8 * main.depth and rival.two_sided >= main.two_sided for rival in rivals):
        return None
    if main.two_sided or (main.far.cover < _COVERED and _WEAKEST < main.near.strength < _WHOLE):
        throw = main.offset if tuple(main.offset[::-1].round()) > (0, 0) else -main.offset
        inverted = main.two_sided and min(main.near.strength, main.far.strength) > 0.87
        return Sighting(BeamPattern.parallel(pixels(throw)), significance, main.two_sided, inverted)
    if _WHOLE <= main.near.strength < 1 / _WHOLE:
        return Sighting(BeamPattern(pixels(main.offset), None), significance, main.far.cover >= _COVERED)
    return None


def _axes(echoes: Echoes) -> list[_Axis]:
    axes: list[_Axis] = []
    for trough in echoes.troughs(12, max(0.08, _SIGNIFICANT / 2 * echoes.noise)):
        if not any(_distance(trough.offset, end.offset) < 1.5 for axis in axes for end in axis):
            axes.append(_Axis(trough, echoes.near(-trough.offset, _BENT * np.hypot(*trough.offset))))
    return sorted(axes, key=lambda axis: -axis.depth)


def _outweighs(deepest: _Axis, paired: _Axis) -> bool:
    """Whether the deepest trough is a credible beam, and the pair too shallow to overrule it."""
    return _WEAKEST < deepest.near.strength < 1 / _WHOLE and paired.depth < 0.6 * deepest.depth


def _is_rival(axis: _Axis, main: _Axis, echoes: Echoes) -> bool:
    """Whether a second trough needs explaining. Those from pairs of stars lie on both sides of the first."""
    if axis.depth < 0.55 * main.depth:
        return False
    mirrors = (2 * main.offset - axis.offset, 2 * main.offset + axis.offset)
    depths = (echoes.near(at, 1).depth + echoes.near(-at, 1).depth for at in mirrors)
    return max(depths) < 0.5 * axis.depth


def _nod(main: _Axis, rival: _Axis, echoes: Echoes) -> Array | None:
    """The nod of four beams. The two positive ones are c + n apart, which settles its sign."""
    chop = main.offset
    peaks = [(echoes.near(chop + nod, 1, -1), nod) for nod in (rival.offset, -rival.offset)]
    peak, nod = min(peaks, key=lambda pair: pair[0].depth)
    if -peak.strength > 0.2 and -peak.depth > 0.2 * rival.depth and main.two_sided == rival.two_sided:
        return nod
    # With the second positive beam off the frame, only the usual right angle rules out a coincidence.
    beyond = echoes.near(chop + rival.offset, 0).cover < _COVERED
    whole = all(_WHOLE <= axis.near.strength < 1 / _WHOLE for axis in (main, rival))
    square = abs(chop @ rival.offset) < 0.1 * np.hypot(*chop) * np.hypot(*rival.offset)
    return rival.offset if beyond and whole and square and not main.two_sided else None


def _distance(first: Array, second: Array) -> float:
    return float(np.hypot(*(first - second)))
