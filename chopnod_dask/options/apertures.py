"""The apertures of photometry."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..core.errors import InputError
from .declaration import check_options, option, pair

_LARGEST = 2048.0
_USUAL_ANNULUS = 1.5, 2.5
"""In radii: clear of a star's wings, and with four times the aperture's pixels."""


def annulus_radii(text: str) -> Any:
    return "none" if text.strip().lower() == "none" else pair(text)


@dataclass(frozen=True, kw_only=True)
class Apertures:
    radius: float | None = option(
        None, "radius of the aperture, in pixels", float, metavar="R", least=0.5, most=_LARGEST, unit="pix"
    )
    annulus: Any = option(
        None,
        "radii of the ring whose median is taken off, in pixels, or none (default: 1.5 and 2.5 radii)",
        annulus_radii,
        metavar="IN,OUT",
        unit="pix,pix",
    )

    def __post_init__(self) -> None:
        check_options(self)
        if self.radius is None:
            raise InputError("photometry needs --radius")
        if (ring := self.ring) and not self.radius <= ring[0] <= ring[1] - 1 <= 3 * _LARGEST:
            raise InputError(
                f"--annulus must start at or beyond --radius and be a pixel wide, not {self.annulus!r}"
            )

    @property
    def ring(self) -> tuple[float, float] | None:
        """The annulus that is in force."""
        if self.annulus is None:
            inner, outer = (factor * (self.radius or 0) for factor in _USUAL_ANNULUS)
            return inner, max(outer, inner + 2)
        if self.annulus == "none":
            return None
        try:
            inner, outer = map(float, () if isinstance(self.annulus, str) else self.annulus)
        except (TypeError, ValueError):
            raise InputError(f"--annulus must be two radii or none, not {self.annulus!r}") from None
        return inner, outer
