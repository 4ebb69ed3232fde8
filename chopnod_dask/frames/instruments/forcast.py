"""SOFIA's FORCAST: raw cubes, the pipeline's products, and published cut-outs of them."""

from __future__ import annotations

import math
import re
from functools import partial
from pathlib import Path

from ...core.beams import NO_THROW, BeamPattern, Offset
from ...core.errors import InputError
from ...core.frame import Array
from ...core.limits import check_shape
from ...core.problems import doubtful
from ...io.headers import Keywords
from ...io.images import Image, InputFile
from ...io.wcs import sky_offset
from ...options.reading import ReadOptions
from ..throws.detection import distance_either_way
from .base import Chopping, Instrument, mean_exposure, plane_difference
from .repeats import NodPair
from .stacking import Stack, stack

_ARCSEC_PER_PIXEL = 0.768
_UNSTACKED = ("", "RAW", "CLEANED", "DROOPED", "LINEARIZED")
_UNRESAMPLED = (*_UNSTACKED, "STACKED")
_UNROTATED = (*_UNRESAMPLED, "UNDISTORTED")
_OFF_THE_ARRAY = ("C2NC2", "C2NC4", "NXCAC")
"""The modes that chop the negative beams off the array."""
_MAXSHIFT = 120
"""The pipeline's default for the longest shift of a merge, in pixels."""
_MERGE_SHIFT = re.compile(r"MRGD[XY]\d+")


class Forcast(Instrument):
    """The reader of FORCAST's raw cubes and products."""

    name = "FORCAST"
    columns = 256
    channel_period = 16
    """The channels are interleaved, and their crosstalk (the jailbars) repeats along a row."""

    def keeps_readout(self, image: Image) -> bool:
        native = image.keywords.text("PRODTYPE") in _UNRESAMPLED and not _is_north_up(image)
        return native and super().keeps_readout(image)

    def disperser(self, keywords: Keywords) -> str | None:
        if keywords.text("DATATYPE") == "SPECTRAL":
            return "DATATYPE"
        # Each of the two cameras has its own filter or grism.
        element = "SPECTEL2" if keywords.text("DETCHAN") in ("LW", "1") else "SPECTEL1"
        if keywords.text(element).startswith(("FOR_G", "FOR_XG")):
            return element
        filtered = keywords.text(element).startswith("FOR_F")
        return "INSTCFG" if keywords.text("INSTCFG").startswith("GRISM") and not filtered else None

    def is_raw(self, file: InputFile) -> bool:
        return file.keywords.text("PRODTYPE") in _UNSTACKED and len(file.science().shape) == 3

    def reduce_file(self, file: InputFile, options: ReadOptions, scratch: Path) -> Stack:
        hdu = file.science()
        keywords = file.keywords_of(hdu)
        run = max(int(keywords.number("OTSTACKS") or 1), 1) if keywords.text("OTMODE") == "AD" else 1
        positions, spare = divmod(hdu.plane_count, run)
        chopped = keywords.logical("CHOPPING") is not False
        nodded = not chopped or (positions > 2 and keywords.logical("NODDING") is not False)
        size = 4 if chopped and nodded else 2
        if spare or positions % size or (not chopped and positions > 2):
            cause = (
                "a raw FORCAST cube holds chop positions in pairs, in fours if it is nodded too, "
                f"or 2 nods alone, not {hdu.plane_count / run:g} positions"
            )
            remedy = "for other layouts, see --exposures"
            raise InputError(cause, remedy, code="bad-raw-file", file=file.name, options={"exposures": "yes"})
        rate, gain = (max(keywords.number(key) or 0, 0) for key in ("FRMRATE", "EPERADU"))
        # The planes of one position are read as their mean, and the pipeline's scale is that of their sum.
        factor = run * (1e-6 * rate * gain or 1.0)
        # The pipeline negates all early chops, but γ Dra shows that those of 2011 start on the source.
        if chopped and _is_after(keywords, "2011-12-31") and not _is_after(keywords, "2013-08-01"):
            factor = -factor
        if nodded and keywords.text("NODBEAM") == "B":
            factor = -factor

        def nod(position: int) -> Array:
            on, off = (range(k * run, (k + 1) * run) for k in (position, position + 1))
            return plane_difference(file, hdu, on, off) if chopped else mean_exposure(file, hdu, on)

        pairs = []
        for first in range(0, positions, size):
            nods = [[partial(nod, start)] for start in range(first, first + size, 2 if chopped else 1)]
            pairs.append(NodPair(f"planes {first * run + 1} to {(first + size) * run}", nods, factor=factor))
        cards = {"BUNIT": "Me/s" if rate * gain else "adu", "PRODTYPE": "stacked", "NODDING": nodded}
        cause = "raw FORCAST pixels are not corrected for droop, nonlinearity or distortion"
        warning = doubtful("raw-uncorrected", cause, "prefer the UND product")
        return stack(file.name, pairs, keywords.updated(cards), options, scratch, [warning])

    def read(self, file: InputFile) -> Image:
        hdu = file.science()
        if len(hdu.shape) != 3 or hdu.shape[0] > 3 or file.wanted_plane:
            return file.image()
        # Before version 2 the pipeline wrote image, variance and exposure as planes of one cube.
        check_shape(file.name, hdu.shape[1:])
        return Image(file.name, file.plane(hdu), file.keywords_of(hdu)).with_errors(file.plane(hdu, 1))

    def chopping(self, image: Image) -> Chopping:
        keywords = image.keywords
        modes = (key for key in ("SKYMODE", "INSTMODE") if keywords.text(key) in _OFF_THE_ARRAY)
        key = next(modes, "C2NC2" if keywords.logical("C2NC2") else None)
        if key:
            return Chopping(NO_THROW, f"{key} = {keywords[key]}")
        north_up = _is_north_up(image)
        if north_up and _was_shifted(keywords):
            return Chopping(
                fault="the pipeline has shifted and added its beams (CORMERGE, MRGDX, MRGDY), which leaves "
                "ghosts that no throw describes; use the undistorted (UND) product"
            )
        chop = _offset(keywords, "CHP", 2 * (keywords.number("CHPAMP1") or 0), north_up)
        nod = _offset(keywords, "NOD", keywords.number("NODAMP") or 0, north_up)
        caveat = "the beams' directions follow the pipeline's code"
        if keywords.logical("CHOPPING") is False:
            return Chopping(nod and BeamPattern(nod, None), "NODAMP and NODANGLE", caveat)
        if chop is None:
            return Chopping(normalised=north_up)
        if keywords.logical("NODDING") is False:
            pattern = BeamPattern(chop, None)
        elif nod is None or keywords.text("SKYMODE") == "NMC" or distance_either_way(chop, nod) < 1:
            pattern = BeamPattern.parallel(chop)
        else:
            pattern = BeamPattern(chop, nod)
        caveat = "" if north_up and pattern.symmetric else caveat
        return Chopping(pattern, "CHPAMP1 and CHPANGLE", caveat, normalised=north_up, sign_in_doubt=True)


def _is_north_up(image: Image) -> bool:
    product = image.keywords.text("PRODTYPE")
    if product:
        return product not in _UNROTATED
    # Cut-outs of calibrated images keep none of the pipeline's cards, nor the detector's OTMODE.
    # A user's own stack does inherit that from the raw file.
    return "JY" in image.unit.upper() and "OTMODE" not in image.keywords


def _was_shifted(keywords: Keywords) -> bool:
    """Tell whether the pipeline's merge moved the negative beams onto the positive one."""
    if any(keywords.number(key) for key in keywords if _MERGE_SHIFT.fullmatch(key)):
        return True
    # Whatever CORMERGE asks for, a chop longer than MAXSHIFT is left as it is, and no shift is recorded.
    chop = 2 * (keywords.number("CHPAMP1") or 0) / _ARCSEC_PER_PIXEL
    longest = keywords.number("MAXSHIFT") or _MAXSHIFT
    return keywords.text("CORMERGE") not in ("", "NOSHIFT") and chop <= longest


def _offset(keywords: Keywords, kind: str, arcsec: float, north_up: bool) -> Offset | None:
    """Return the chop or the nod, as a displacement of a source's image."""
    angle = keywords.number(f"{kind}ANGLE")
    sky = keywords.number("SKY_ANGL")
    system = keywords.text(f"{kind}CRSYS")
    on_sky = system == "ERF" or (system != "SIRF" and keywords.number(f"{kind}COORD") == 2)
    # Cards that were never filled in hold -999 or -9999.
    if arcsec <= 0 or angle is None or angle < -720 or (on_sky != north_up and (sky is None or sky < -720)):
        return None
    # The sign of the angles changed in 2013.
    angle *= -1 if _is_after(keywords, "2013-05-01") else 1
    if north_up:
        position_angle = (0 if on_sky else sky or 0) - angle
        offset = sky_offset(keywords, arcsec, position_angle)
        if offset:
            return offset
        angle = 180 - position_angle
    elif on_sky:
        angle += sky or 0
    scale = 3600 * max(keywords.number("PLTSCALE") or 0, 0) or _ARCSEC_PER_PIXEL
    dx, dy = (round(-arcsec / scale * part(math.radians(angle)), 6) for part in (math.sin, math.cos))
    return dx, dy


def _is_after(keywords: Keywords, day: str) -> bool:
    """Return whether a file was taken after a day. One without a date is taken to be recent."""
    return not keywords.text("DATE-OBS") or keywords.text("DATE-OBS")[:10] > day
