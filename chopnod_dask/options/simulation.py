"""The options of a simulation: its throws and its noise."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.beams import Offset
from ..core.errors import usage_error
from .declaration import IMAGE_UNIT, check_exclusive, check_options, option, optional, options_of, pair
from .reading import Nod, entries_by_frame, nod_offset, sky_offsets


@dataclass(frozen=True, kw_only=True)
class SimulatedThrows:
    """The throws to simulate, each of which makes a frame, with one nod for all or one for each."""

    throw: tuple[Offset, ...] | None = optional(
        "chop throw in pixels; each makes a frame", pair, "DX,DY", repeated=True, unit="pix,pix"
    )
    throw_arcsec: tuple[Offset, ...] | None = sky_offsets(
        "chop throw on the sky: arcseconds, and position angle in degrees east of north"
    )
    nod: tuple[Nod | None, ...] | None = optional(
        "nod in pixels, once or once for each throw (default: parallel, which gives three beams)",
        nod_offset,
        "DX,DY|parallel|none",
        repeated=True,
        unit="pix,pix",
    )
    nod_arcsec: tuple[Offset | None, ...] | None = sky_offsets(
        "nod on the sky: arcseconds, and position angle in degrees east of north"
    )

    def __post_init__(self) -> None:
        for name in options_of(self):
            object.__setattr__(self, name, entries_by_frame(name, getattr(self, name)))
        check_exclusive(self, "throw", "throw_arcsec")
        check_exclusive(self, "nod", "nod_arcsec")
        throws = self.throw or self.throw_arcsec
        if not throws or not all(isinstance(throw, tuple) for throw in throws):
            raise usage_error("a simulation needs a throw for each frame; give --throw or --throw-arcsec")
        nods = self.nod or self.nod_arcsec
        if nods and len(nods) not in (1, self.count):
            raise usage_error(
                f"{'--nod' if self.nod else '--nod-arcsec'} was given {len(nods)} times; "
                "give it once, or once for each throw"
            )

    @property
    def count(self) -> int:
        """The number of frames."""
        return len(self.throw or self.throw_arcsec or ())


@dataclass(frozen=True, kw_only=True)
class NoiseModel:
    """Each exposure of a sky u gets Gaussian noise of variance σ₁² + σ₂u."""

    sigma1: float = option(
        0.0,
        "standard deviation of each exposure's background noise (default: 0)",
        float,
        "S",
        least=0,
        unit=IMAGE_UNIT,
    )
    sigma2: float = option(
        0.0,
        "photon noise: each exposure's variance is S times the sky (default: 0)",
        float,
        "S",
        least=0,
        unit=IMAGE_UNIT,
    )
    seed: int = option(0, "seed of the noise (default: 0)", int, "N", least=0)

    def __post_init__(self) -> None:
        check_options(self)
