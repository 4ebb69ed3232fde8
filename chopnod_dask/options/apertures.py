"""The apertures of photometry."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ..core.errors import usage_error
from .declaration import check_exclusive, flag, optional, pair

SMALLEST, LARGEST = 0.5, 2048.0
"""The limits of an aperture's radius, in pixels."""
USUAL_ANNULUS = 1.5, 2.5
"""The default annulus in radii. It is clear of a star's wings, and has four times the aperture's pixels."""
RADIUS_STEP = 1.3
"""The ratio of neighbouring radii on a curve of growth from which an aperture is chosen."""
_STEPS = 7
"""The number of radii on such a curve, if the user gives only its largest."""
_MOST_RADII = 100


class Lengths(NamedTuple):
    """Radii as the user gave them."""

    values: tuple[float, ...]
    on_sky: bool
    """Whether they are in arcseconds, and not in pixels."""


def numbers(text: str) -> Any:
    """Parse one number, or a tuple of those between commas."""
    try:
        first, *others = map(float, text.split(","))
    except ValueError:
        raise ValueError(f"expected a number, or several like 4,8,16, not {text!r}") from None
    return (first, *others) if others else first


def positive(name: str, given: Any) -> tuple[float, ...]:
    """Return an option's number or numbers, and refuse any that is not positive."""
    try:
        listed = given if isinstance(given, tuple | list) else [given]
        values = tuple(float(each) for each in listed if not isinstance(each, str | bool))
    except (TypeError, ValueError):
        values = ()
    if not values or len(values) < len(listed) or not all(0 < value < math.inf for value in values):
        raise usage_error(f"{flag(name)} must be one or more positive numbers, not {given!r:.80}")
    return values


def annulus_radii(text: str) -> Any:
    """Read an annulus as users type it: IN,OUT, or `none`."""
    return "none" if text.strip().lower() == "none" else pair(text)


@dataclass(frozen=True, kw_only=True)
class Annulus:
    """Where the background is measured. Regions need no more, and `Apertures` adds the radii of circles."""

    annulus: Any = optional(
        "radii of the ring whose median is taken off, in pixels, or none "
        "(default: 1.5 and 2.5 times the largest radius)",
        annulus_radii,
        "IN,OUT|none",
        unit="pix,pix",
    )
    annulus_arcsec: Any = optional(
        "radii of the background's ring, in arcseconds", annulus_radii, "IN,OUT", unit="arcsec,arcsec"
    )

    def __post_init__(self) -> None:
        check_exclusive(self, "annulus", "annulus_arcsec")
        ring = self.ring
        if ring:
            inner, outer = ring.values
            if not (0 <= inner < outer < math.inf and (ring.on_sky or inner + 1 <= outer <= 3 * LARGEST)):
                raise usage_error(
                    f"{self.ring_flag} must be at least a pixel wide and end within {3 * LARGEST:g}, "
                    f"not {inner:g},{outer:g}"
                )

    @property
    def subtracts(self) -> bool:
        """Whether any background is taken off."""
        return "none" not in (self.annulus, self.annulus_arcsec)

    @property
    def ring_flag(self) -> str:
        return "--annulus" if self.annulus_arcsec is None else "--annulus-arcsec"

    @property
    def ring(self) -> Lengths | None:
        """The radii that were given, if any."""
        given = self.annulus if self.annulus_arcsec is None else self.annulus_arcsec
        if given is None or not self.subtracts:
            return None
        try:
            inner, outer = map(float, () if isinstance(given, str) else given)
        except (TypeError, ValueError):
            raise usage_error(f"{self.ring_flag} must be two radii or none, not {given!r}") from None
        return Lengths((inner, outer), self.annulus_arcsec is not None)

    def to_choose_from(self) -> Apertures:
        """Return the apertures among which --choose-radius chooses, of which an annulus alone has none."""
        raise usage_error("--choose-radius needs --radius or --radius-arcsec, as the largest radius to try")


@dataclass(frozen=True, kw_only=True)
class Apertures(Annulus):
    """Circles of one or more radii, which share an annulus."""

    radius: Any = optional(
        "radius of the aperture, in pixels; several give a curve of growth", numbers, "R[,R…]", unit="pix"
    )
    radius_arcsec: Any = optional("radius of the aperture, in arcseconds", numbers, "R[,R…]", unit="arcsec")

    def __post_init__(self) -> None:
        if (self.radius is None) == (self.radius_arcsec is None):
            raise usage_error("photometry needs --radius or --radius-arcsec, and only one of them")
        radii = self.radii
        if len(radii.values) > _MOST_RADII:
            raise usage_error(f"give at most {_MOST_RADII} radii, not {len(radii.values)}")
        if not (radii.on_sky or SMALLEST <= radii.values[0] <= radii.values[-1] <= LARGEST):
            raise usage_error(f"--radius must be from {SMALLEST:g} to {LARGEST:g}, not {self.radius!r}")
        super().__post_init__()
        ring = self.ring
        if ring and ring.on_sky == radii.on_sky and ring.values[0] < radii.values[-1]:
            raise usage_error(f"{self.ring_flag} must start at or beyond the radius, {radii.values[-1]:g}")

    @property
    def radii(self) -> Lengths:
        """The radii, from the smallest up."""
        name = "radius" if self.radius_arcsec is None else "radius_arcsec"
        return Lengths(tuple(sorted(set(positive(name, getattr(self, name))))), name != "radius")

    def to_choose_from(self) -> Apertures:
        """Return these apertures if there are several, or else a curve of growth that ends at the one."""
        (largest, *others), on_sky = self.radii
        if others:
            return self
        radii = [largest / RADIUS_STEP**step for step in range(_STEPS)]
        if on_sky:
            return replace(self, radius_arcsec=tuple(radii))
        return replace(self, radius=tuple(radius for radius in radii if radius >= SMALLEST))

    @property
    def middle(self) -> int:
        """The index of the radius with which sources are sought."""
        return (len(self.radii.values) - 1) // 2
