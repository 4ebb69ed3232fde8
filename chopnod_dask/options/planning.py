"""What users can say about an observation that they plan, and the instruments that they can name."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from ..core.beams import Offset
from ..core.errors import usage_error
from .declaration import IMAGE_UNIT, check_options, coordinates, optional
from .reading import entries_by_frame, sky_offsets

MOST_THROWS = 6
"""The most throws in one set."""


class Form(NamedTuple):
    """Where an observer enters the whole throw, in arcseconds, and its angle, in degrees."""

    throw: str
    angle: str
    sign: int = 1
    """The factor from a position angle to the form's angle. Three beams make an offset of 180° harmless."""
    caveat: str = ""


class Camera(NamedTuple):
    """What a plan needs to know of an instrument, in arcseconds. A figure that has no source is None."""

    name: str
    field: tuple[float, float]
    """The field of view from east to west and from north to south, for an array that is not turned."""
    pixel: float
    longest_throw: float | None
    form: Form | None
    sources: str
    sharp_throw: float | None = None
    """The longest throw at which images stay sharp, if that is shorter than `longest_throw`."""


_GEMINI_FORM = Form("Chop Throw in the Observing Tool", "Chop Angle in the Observing Tool")


CAMERAS = (
    Camera(
        "FORCAST",
        (3.4 * 60, 3.2 * 60),
        0.768,
        2 * 5 * 60,
        Form("ChopThrow in the AOR (twice CHPAMP1)", "ChopAngle in the AOR, with ChopAngleCoordinate Sky"),
        "Field and pixel: SOFIA Observer's Handbook, 5.1.1 (sofia.usra.edu/book/export/html/1483). "
        "Throw: twice the amplitude of 5 arcmin in the Handbook for Cycle 4, 2.1. "
        "Form: io.py of github.com/darioflute/obsmaker, which reads the AORs of another SOFIA instrument. "
        "Sharp throw: derived. Chopping by an amplitude a gives a Cassegrain a flare of coma 3a/(32 F^2) "
        "long, and SOFIA's primary has F = 1.28 (NASA Ames release 99-65AR). Up to a throw of 90 arcsec "
        "that is under the best FWHM, 2.7 arcsec (Handbook for Cycle 5, 7.1.2).",
        sharp_throw=90,
    ),
    Camera(
        "VISIR",
        (860 * 0.0453, 865 * 0.0453),
        0.0453,
        None,
        Form(
            "TEL.CHOP.THROW",
            "TEL.CHOP.POSANG",
            -1,
            "a pipeline's code implies that TEL.CHOP.POSANG runs west of north; check that in the manual",
        ),
        "The lit part of the newer detector and its pixel: visir_params.py of github.com/danielasmus/vipe. "
        "Form: derived from calc_chopoffset.py there.",
    ),
    Camera(
        "T-ReCS",
        (28.8, 21.6),
        0.09,
        15,
        _GEMINI_FORM,
        "Field, pixel and throw: gemini.edu/sciops/instruments/midir-resources?q=node/10071. "
        "Form: TReCSForm.java of github.com/gemini-hlsw/ocs.",
    ),
    Camera(
        "Michelle",
        (320 * 0.1005, 240 * 0.1005),
        0.1005,
        15,
        _GEMINI_FORM._replace(caveat="Chop Throw is taken as the whole throw, though it may be half"),
        "Field and pixel: NAXIS1, NAXIS2 and PIXELSIZ of N20080612S0038 in the Gemini Observatory Archive. "
        "Throw and form: InstMichelle.java and MichelleForm.java of github.com/gemini-hlsw/ocs.",
    ),
    Camera(
        "CanariCam",
        (25.6, 19.2),
        0.08,
        None,
        None,
        "Field and pixel: research.iac.es/proyecto/CCam/Imaging.htm.",
    ),
    Camera(
        "TIMMI2",
        (64, 48),
        0.2,
        40,
        Form("TEL.CHOP.THROW", "TEL.CHOP.POSANG"),
        "Under eso.org/sci/facilities/lasilla/instruments/timmi/html, field and pixel of the usual lens: "
        "t2_overview.html. Throw and form: uman/templateDescription.html. Angle: gnlinfo.html.",
    ),
    Camera(
        "METIS",
        (2048 * 0.00679, 2048 * 0.00679),
        0.00679,
        None,
        None,
        "The N-band imager's array and pixel, as designed: FPA_metis_img_n_geosnap_layout.dat and "
        "METIS_IMG_N.yaml of github.com/AstarVienna/irdb.",
    ),
)
_NAMES = ", ".join(camera.name for camera in CAMERAS)


@dataclass(frozen=True, kw_only=True)
class TargetPosition:
    """Where the target of a plan lies. The library also takes a SkyCoord or angles here."""

    target: Any = optional(
        "position of the target in ICRS: degrees, or like 05:35:17,-05:23:28",
        coordinates,
        "RA,DEC",
        required=True,
    )


@dataclass(frozen=True, kw_only=True)
class PlanOptions:
    """The size of the target, the throws to consider, and the frame that would be taken."""

    radius_arcsec: float = optional(
        "radius of the target", float, "R", unit="arcsec", required=True, positive=True
    )
    max_throw_arcsec: float | None = optional(
        "longest throw to try (default: the longest at which the instrument's images stay sharp)",
        float,
        "L",
        unit="arcsec",
        positive=True,
    )
    throws: int | None = optional(
        "rank sets of this many throws, each of which makes a frame (default: 1, or as many as are named)",
        int,
        "N",
        least=1,
        most=MOST_THROWS,
    )
    throw_arcsec: tuple[Offset, ...] | None = sky_offsets(
        "score this throw too: arcseconds, and position angle in degrees east of north; several make one set"
    )
    noise: float | None = optional(
        "noise of a frame's pixel, as a brightness in the map's unit (default: 1% of the target's peak)",
        float,
        "S",
        unit=IMAGE_UNIT,
        positive=True,
    )
    instrument: str | None = optional(
        f"instrument, which gives the field, the pixel and the longest throw: {_NAMES}", metavar="NAME"
    )
    field_arcsec: float | None = optional(
        "side of a square frame (default: the instrument's field, else up to 7 throws, as the map allows)",
        float,
        "SIDE",
        unit="arcsec",
        positive=True,
    )
    pixel_arcsec: float | None = optional(
        "side of a frame's pixel (default: the instrument's, else the map's)",
        float,
        "P",
        unit="arcsec",
        positive=True,
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "throw_arcsec", entries_by_frame("throw_arcsec", self.throw_arcsec))
        check_options(self)
        if self.radius_arcsec is None:
            raise usage_error("a plan needs --radius-arcsec")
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
        """The instrument that was named, in upper or lower case and with or without a hyphen."""
        if self.instrument is None:
            return None
        for camera in CAMERAS:
            if camera.name.replace("-", "").lower() == self.instrument.strip().replace("-", "").lower():
                return camera
        raise usage_error(
            f"--instrument must be one of {_NAMES}, not {self.instrument!r}; for another, give --field-arcsec"
        )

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
