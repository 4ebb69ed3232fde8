"""The sizes of a planned observation, from the options, the instrument and the map."""

from __future__ import annotations

from typing import NamedTuple

from ..core.errors import InputError
from ..options.apertures import USUAL_ANNULUS
from ..options.planning import PlanOptions
from .chart import Chart

_WIDEST = 7
"""The side, in throws, of the largest frame that is assumed where none is given."""
_FRAME_CELLS, _ALL_CELLS = 128, 184
"""The most cells across the frame, and across it and its beams. A trial then takes about 0.1 s."""
_FEWEST_CELLS = 4
"""The fewest cells across the frame with which an error can be forecast."""


class Setup(NamedTuple):
    """The sizes of a planned observation, all in arcseconds."""

    radius: float
    """The radius of the target's aperture."""
    reach: float
    """The longest throw that is tried or named."""
    field: tuple[float, float]
    """The frame's sides, from east to west and from north to south."""
    pixel: float
    """The side of a frame's pixel."""

    @classmethod
    def of(cls, options: PlanOptions, chart: Chart) -> Setup:
        radius = options.radius_arcsec
        camera = options.camera
        lengths = [each[0] for each in options.named]
        lengths += filter(None, [options.longest])
        for what, length in ("radius", radius), ("throw", min(lengths)):
            if length < chart.pixel:
                raise InputError(
                    f"pixels of {chart.pixel:.3g}″ are too coarse for a {what} of {length:g}″",
                    code="cannot-plan",
                    file=chart.name,
                )
        reach = max(lengths)
        side = min(_WIDEST * reach, 2 * (chart.half_width - reach))
        side = options.field_arcsec or max(side, 2 * USUAL_ANNULUS[1] * radius)
        field = camera.field if camera and not options.field_arcsec else (side, side)
        pixel = options.pixel_arcsec or (camera.pixel if camera else chart.pixel)
        if min(field) < 2 * radius:
            raise InputError(
                f"--radius-arcsec is {radius:g}, but the field is only {min(field):.4g}″ across",
                code="cannot-plan",
            )
        if pixel > radius:
            raise InputError(
                f"--radius-arcsec is {radius:g}, less than a frame's pixel of {pixel:g}″", code="cannot-plan"
            )
        setup = cls(radius, reach, field, pixel)
        if min(field) < _FEWEST_CELLS * setup.cell:
            raise InputError(
                f"a field of {min(field):.4g}″ is too small to plan for, beside a throw of {reach:g}″ and "
                f"pixels of {pixel:.3g}″",
                "give a larger --field-arcsec or a shorter throw",
                code="cannot-plan",
            )
        return setup

    @property
    def cell(self) -> float:
        """The side of a cell of the grid on which the error is forecast."""
        side = max(self.field)
        return max(self.pixel, side / _FRAME_CELLS, (side + 2 * self.reach) / _ALL_CELLS)

    @property
    def span(self) -> float:
        """The distance from the target, along an axis, that the beams of the frame or the annulus reach."""
        return max(max(self.field) / 2, USUAL_ANNULUS[1] * self.radius) + self.reach
