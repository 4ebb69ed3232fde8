"""What a plan needs to know of each instrument. A figure for which no source was found is None."""

from __future__ import annotations

from typing import NamedTuple

from ..core.errors import usage_error


class Form(NamedTuple):
    """Where an observer enters the whole throw, in arcseconds, and its angle, in degrees."""

    throw: str
    angle: str
    sign: int = 1
    """The factor from a position angle to the form's angle. Three beams make an offset of 180° harmless."""
    caveat: str = ""


class Camera(NamedTuple):
    """One instrument, with its lengths in arcseconds."""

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
NAMES = ", ".join(camera.name for camera in CAMERAS)


def camera_named(name: str) -> Camera:
    """Return the instrument of this name, in upper or lower case and with or without a hyphen."""
    for camera in CAMERAS:
        if camera.name.replace("-", "").lower() == name.strip().replace("-", "").lower():
            return camera
    raise usage_error(f"--instrument must be one of {NAMES}, not {name!r}; for another, give --field-arcsec")
