"""What users can say about an observation that they plan."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..core.beams import Offset
from ..core.errors import usage_error
from .cameras import NAMES, Camera, camera_named
from .declaration import IMAGE_UNIT, check_options, flag, option, pair
from .reading import entries_by_frame

MOST_THROWS = 6
"""The most throws in one set."""


def coordinates(text: str) -> tuple[str, str]:
    """Split RA,DEC as users type it. The reader of tables of positions interprets the two parts."""
    parts = [part.strip() for part in text.split(",")]
    if len(parts) != 2 or not all(parts):
        raise ValueError(f"expected RA,DEC like 83.82,-5.39 or 05:35:17,-05:23:28, not {text!r}")
    return parts[0], parts[1]


@dataclass(frozen=True, kw_only=True)
class TargetPosition:
    """Where the target of a plan lies. The library also takes a SkyCoord or angles here."""

    target: Any = option(
        None,
        "position of the target in ICRS: degrees, or like 05:35:17,-05:23:28",
        coordinates,
        metavar="RA,DEC",
        required=True,
    )


@dataclass(frozen=True, kw_only=True)
class PlanOptions:
    """The size of the target, the throws to consider, and the frame that would be taken."""

    radius_arcsec: float = option(
        None, "radius of the target", float, metavar="R", unit="arcsec", required=True
    )
    max_throw_arcsec: float | None = option(
        None,
        "longest throw to try (default: the longest at which the instrument's images stay sharp)",
        float,
        metavar="L",
        unit="arcsec",
    )
    throws: int | None = option(
        None,
        "rank sets of this many throws, each of which makes a frame (default: 1, or as many as are named)",
        int,
        metavar="N",
        least=1,
        most=MOST_THROWS,
    )
    throw_arcsec: tuple[Offset, ...] | None = option(
        None,
        "score this throw too: arcseconds, and position angle in degrees east of north; several make one set",
        pair,
        metavar="LENGTH,PA",
        repeated=True,
        unit="arcsec,deg",
    )
    noise: float | None = option(
        None,
        "noise of a frame's pixel, as a brightness in the map's unit (default: 1% of the target's peak)",
        float,
        metavar="S",
        unit=IMAGE_UNIT,
    )
    instrument: str | None = option(
        None, f"instrument, which gives the field, the pixel and the longest throw: {NAMES}", metavar="NAME"
    )
    field_arcsec: float | None = option(
        None,
        "side of a square frame (default: the instrument's field, else up to 7 throws, as the map allows)",
        float,
        metavar="SIDE",
        unit="arcsec",
    )
    pixel_arcsec: float | None = option(
        None,
        "side of a frame's pixel (default: the instrument's, else the map's)",
        float,
        metavar="P",
        unit="arcsec",
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "throw_arcsec", entries_by_frame("throw_arcsec", self.throw_arcsec))
        check_options(self)
        if self.radius_arcsec is None:
            raise usage_error("a plan needs --radius-arcsec")
        for name in "radius_arcsec", "max_throw_arcsec", "noise", "field_arcsec", "pixel_arcsec":
            value = getattr(self, name)
            if value is not None and value <= 0:
                raise usage_error(f"{flag(name)} must be above 0, not {value:g}")
        self._check_named()
        self._check_longest()

    def _check_named(self) -> None:
        if not all(throw and throw[0] > 0 for throw in self.named):
            raise usage_error("each --throw-arcsec needs a length above 0 and an angle")
        if len(self.named) > MOST_THROWS:
            raise usage_error(f"give --throw-arcsec at most {MOST_THROWS} times, not {len(self.named)}")
        if self.named and len(self.named) != self.count:
            raise usage_error(
                f"--throws is {self.count}, but --throw-arcsec names {len(self.named)}; "
                "only sets of one size can be compared"
            )

    def _check_longest(self) -> None:
        camera = self.camera
        if self.longest is None and not self.named:
            reason = f"we know of no source for {camera.name}'s longest throw; " if camera else ""
            raise usage_error(f"{reason}give --max-throw-arcsec, or a throw to score with --throw-arcsec")
        if camera and camera.longest_throw and (self.max_throw_arcsec or 0) > camera.longest_throw:
            raise usage_error(
                f"--max-throw-arcsec is {self.max_throw_arcsec:g}, "
                f"but {camera.name} can throw only {camera.longest_throw:g}"
            )

    @property
    def camera(self) -> Camera | None:
        return None if self.instrument is None else camera_named(self.instrument)

    @property
    def named(self) -> tuple[Offset, ...]:
        """The throws that the user wants scored, as arcseconds and degrees."""
        return self.throw_arcsec or ()

    @property
    def count(self) -> int:
        """The number of throws in a set."""
        return self.throws or len(self.named) or 1

    @property
    def longest(self) -> float | None:
        """The longest throw to try, in arcseconds, or None if only the named throws are scored."""
        sharp = self.camera.sharp_throw if self.camera else None
        return self.max_throw_arcsec or sharp or self.limit

    @property
    def limit(self) -> float | None:
        """The longest throw that the user or the instrument allows, in arcseconds."""
        return self.max_throw_arcsec or (self.camera.longest_throw if self.camera else None)
