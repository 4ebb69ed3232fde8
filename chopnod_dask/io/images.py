"""Opening a file that a user named, and choosing the image that was meant, with its errors and mask."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.errors import InputError
from ..core.frame import Pixels
from ..core.limits import check_plane, check_shape, shape_text
from ..core.paths import check_local, split_extension
from ..core.problems import Problem, abridged, doubtful
from .headers import Hdu, Keywords, hdu_bytes, read_hdus, unpacked
from .output import descriptive_header
from .pixels import (
    UNCERTAINTY_TYPES,
    ErrorKind,
    Informative,
    Masked,
    Variance,
    error_factor,
    hdu_pixels,
    scaled,
    zarr_pixels,
)
from .wcs import is_wcs, on_two_axes

if TYPE_CHECKING:
    from astropy.io.fits import Header

_SCIENCE = ("SCI", "FLUX", "IMAGE", "DATA", "SCIENCE", "SKY")
"""The names of extensions that hold the image itself."""
_ERRORS: dict[str, ErrorKind] = {
    **dict.fromkeys(("ERROR", "ERR", "ERRS", "SIGMA", "STDDEV", "STDEV", "UNCERT", "UNCERTAINTY"), "sigma"),
    **dict.fromkeys(("VAR", "VARIANCE", "STAT"), "variance"),
    **dict.fromkeys(("IVAR", "INVVAR"), "weight"),
}
"""The names of extensions that hold errors, with the kind of error in each."""
_MASKS = ("MASK", "DQ", "BPM", "BADPIX", "QUALITY")
_JWST_BAD_BITS = 1 | 512
"""The quality bits DO_NOT_USE and NON_SCIENCE. JWST's pipeline keeps pixels with any others."""
_ANCILLARY = (*_ERRORS, *_MASKS, "EXPOSURE", "EXPTIME", "WEIGHT", "WHT", "COVERAGE", "FLAGS", "CON", "PSF")
_OF_PIXELS = ("BUNIT", "FUNITS", "CHOPDX", "CHOPDY", "NODDX", "NODDY")
"""The keywords, beside the WCS, that describe one image and not the whole observation."""


@dataclass(frozen=True)
class Image:
    """An image's pixels and what is known of them.

    However it is made, its variance follows the rules in `uncertainty.py`, and the pixels that this flags are
    NaN.
    """

    name: str
    pixels: Pixels
    keywords: Keywords
    variance: Pixels | None = None
    problems: tuple[Problem, ...] = ()
    """The warnings and notes on what was done to the image, or assumed of it, while it was read."""

    def __post_init__(self) -> None:
        if self.variance is None or getattr(self.pixels, "variance", None) is self.variance:
            return
        variance = (
            self.variance if isinstance(self.variance, Variance) else Variance(self.variance, "variance")
        )
        object.__setattr__(self, "variance", variance)
        object.__setattr__(self, "pixels", Informative(self.pixels, variance))

    @property
    def unit(self) -> str:
        return _unit(self.keywords)


@dataclass(frozen=True)
class InputFile:
    """A FITS file, or a Zarr store with an HDU for each array."""

    name: str
    path: Path
    hdus: Sequence[Hdu]
    wanted: str | None = None
    """The extension that the user asked for."""
    is_zarr: bool = False
    wanted_plane: int | None = None
    """The plane of a cube that the user asked for, counted from 1."""

    @property
    def keywords(self) -> Keywords:
        """The primary header, with that of extension 1 where tile compression moved the cards there."""
        moved = len(self.hdus) > 1 and self.hdus[1].tiled and not self.hdus[0].axes
        return self.keywords_of(self.hdus[1 if moved else 0])

    def keywords_of(self, hdu: Hdu) -> Keywords:
        """Return an extension's cards, with those that it inherits from the primary header.

        INHERIT = F keeps out those that describe pixels. The instrument's cards hold for the whole file
        even then, and without them its data would be read by the wrong convention.
        """
        primary = self.hdus[0].keywords
        inherits = hdu.keywords.logical("INHERIT")
        if inherits is False or "CTYPE1" in hdu.keywords or (self.hdus[0].axes and not inherits):
            primary = primary.without(is_wcs)
        if inherits is False:
            primary = primary.without(lambda key: key in _OF_PIXELS)
        return on_two_axes(primary.updated(hdu.keywords), hdu.axes)

    def plane(self, hdu: Hdu, index: int = 0) -> Pixels:
        """Return the pixels of an HDU, or of one plane of a cube, counted from 0."""
        if self.is_zarr:
            return zarr_pixels(self.path / hdu.keywords["ZARR PATH"], hdu.keywords, index)
        return hdu_pixels(self.path, hdu, index)

    def table(self, name: str) -> dict[str, list[Any]] | None:
        """Return the columns of the table of this name, if there is one. Zarr keeps them as attributes."""
        from astropy.io import fits

        if self.is_zarr:
            return json.loads((self.path / "zarr.json").read_bytes())["attributes"].get(name.lower())
        hdu = next((each for each in self.hdus if each.name == name), None)
        if hdu is None:
            return None
        # Astropy would parse all the headers before it again, which takes longer than the table does.
        stored = hdu_bytes(self.path, self.name, self.hdus, hdu)
        try:
            return table_columns(fits.BinTableHDU.fromstring(stored).data)
        except fits.VerifyError as error:
            raise ValueError(str(error)) from None

    def science(self) -> Hdu:
        """Return the HDU that was asked for, or else the only one that can be meant."""
        images = [hdu for hdu in self.hdus if hdu.axes]
        if not images:
            raise InputError(f"{self.name}: holds no image", code="not-an-image")
        if self.wanted is not None:
            chosen = [hdu for hdu in images if _answers(hdu, self.wanted)]
            problem = f"has {'several images' if chosen else 'no image'} in extension {self.wanted}"
        else:
            chosen = [hdu for hdu in images if hdu.name not in _ANCILLARY] or images
            chosen = [hdu for hdu in chosen if len(hdu.shape) >= 2] or chosen
            chosen = [hdu for hdu in chosen if hdu.name in _SCIENCE] or chosen
            chosen = chosen[:1] if chosen[0].index == 0 else chosen
            problem = "holds several images"
        if len(chosen) == 1:
            return chosen[0]
        listed = abridged(map(_label, images), 12, "; ")
        raise InputError(
            f"{self.name}: {problem}; choose with --hdu or FILE[HDU] among {listed}", code="ambiguous-image"
        )

    def image_keywords(self) -> Keywords:
        """Return the primary header, with that of the science image if it is clear which that is."""
        try:
            return self.keywords.updated(self.keywords_of(self.science()))
        except InputError:
            return self.keywords

    def image(self) -> Image:
        """Return the science image, with the errors and the mask that lie beside it."""
        hdu = self.science()
        index = self._plane_index(hdu)
        pixels = self.plane(hdu, index)
        keywords = self.keywords_of(hdu)
        mask, errors = self._companion(hdu, _MASKS), self._companion(hdu, _ERRORS)
        if mask:
            of_jwst = _role(mask) == "DQ" and keywords.text("TELESCOP") == "JWST"
            pixels = Masked(pixels, self.plane(mask, index), _JWST_BAD_BITS if of_jwst else None)
        if errors is None:
            return Image(self.name, pixels, keywords)
        holds = UNCERTAINTY_TYPES.get(errors.keywords.text("UTYPE"), _ERRORS[_role(errors)])
        plane = self.plane(errors, index)
        own, unit = _unit(errors.keywords), _unit(keywords)
        factor = error_factor(own, holds, unit, keywords)
        if factor:
            return Image(self.name, pixels, keywords, Variance(plane, holds, factor))
        warning = doubtful(
            "errors-ignored",
            f"the unit of {errors.name} ({own!r}) cannot be converted to the image's ({unit!r}), "
            "so the noise is measured from the pixels",
            extension=errors.name,
            unit=own,
        )
        return Image(self.name, Informative(pixels, Variance(plane, holds)), keywords, None, (warning,))

    def _plane_index(self, hdu: Hdu) -> int:
        count = math.prod(hdu.shape[:-2])
        if count > 1 and self.wanted_plane is None:
            size = shape_text(hdu.shape)
            raise InputError(
                f"{self.name}: holds a cube of {size} pixels, not one image; choose one with --plane",
                code="ambiguous-plane",
            )
        check_shape(self.name, hdu.shape[-2:])
        plane = self.wanted_plane or 1
        check_plane(self.name, plane, count)
        return plane - 1

    def _companion(self, image: Hdu, roles: Iterable[str]) -> Hdu | None:
        """Return the extension in one of these roles that belongs to `image`, and not to another image."""
        if _role(image) in _ANCILLARY:
            return None
        alike = [hdu for hdu in self.hdus if hdu.shape == image.shape and hdu.version == image.version]
        owners = [hdu.index for hdu in alike if _role(hdu) not in _ANCILLARY]
        for hdu in alike:
            owner = max((index for index in owners if index < hdu.index), default=owners[0])
            if _role(hdu) in roles and (owner == image.index or self.is_zarr):
                return hdu
        return None


def open_input(
    spec: str, scratch: Path | None, hdu: str | None = None, plane: int | None = None
) -> InputFile:
    """Read a file's headers. Its pixels are within reach only with a `scratch` to unpack it into."""
    path, wanted = split_extension(spec)
    check_local(path)
    is_zarr = any(os.path.exists(path / mark) for mark in ("zarr.json", ".zarray", ".zgroup"))
    if is_zarr:
        hdus = _zarr_hdus(path, spec)
    else:
        path = unpacked(path, spec, scratch / "inputs") if scratch else path
        hdus = list(read_hdus(path, spec))
    # Workers may run in another folder.
    return InputFile(spec, path.absolute(), hdus, wanted or hdu, is_zarr, plane)


def read_keywords(spec: str, names: Iterable[str]) -> dict[str, Any]:
    """Return the values of these keywords in the primary header or the image's, or None if in neither."""
    keywords = open_input(spec, None).image_keywords()
    return {name: keywords.get(" ".join(name.upper().split()).removeprefix("HIERARCH ")) for name in names}


def image_shape(spec: str) -> tuple[int, int]:
    """Return the rows and columns of the extension asked for, or else of the largest image in a file."""
    file = open_input(spec, None)
    hdus = file.hdus if file.wanted is None else [file.science()]
    shapes = [(hdu.shape[-2], hdu.shape[-1]) for hdu in hdus if len(hdu.shape) >= 2]
    if not shapes:
        raise InputError(f"{spec}: holds no two-dimensional image", code="not-an-image")
    return max(shapes, key=lambda shape: shape[0] * shape[1])


def read_sky(spec: str, scratch: Path) -> tuple[Pixels, Header]:
    """Return a plain image of the sky, and the cards that a frame simulated from it should carry."""
    file = open_input(spec, scratch)
    check_shape(spec, file.science().shape)
    image = file.image()
    # A simulated frame that named an instrument would be read by that instrument's conventions.
    keywords = image.keywords.without(lambda key: key == "INSTRUME")
    return image.pixels, descriptive_header([keywords], keywords, image.unit)


def table_columns(rows: Any) -> dict[str, list[Any]]:
    """Return the data of an Astropy table HDU as a list for each column."""
    return {name: rows[name].tolist() for name in rows.names}


def _unit(keywords: Keywords) -> str:
    return str(keywords.get("BUNIT") or keywords.get("FUNITS") or "").strip()


def _role(hdu: Hdu) -> str:
    """Return the last part of an extension's name, such as ERR for ERR, SCI.ERR or DET1.ERR."""
    return hdu.name.rpartition(".")[2]


def _answers(hdu: Hdu, wanted: str) -> bool:
    """Return whether `wanted`, which is a number, NAME or NAME,VERSION, means this HDU."""
    name, comma, version = (part.strip().upper() for part in wanted.partition(","))
    if name.isdigit() and not comma:
        return name.lstrip("0") == str(hdu.index).lstrip("0")
    named = name == hdu.name or (name, hdu.index) == ("PRIMARY", 0)
    return named and version in ("", str(hdu.version))


def _label(hdu: Hdu) -> str:
    label = f"{hdu.index} {hdu.name}".rstrip()
    if "EXTVER" in hdu.keywords:
        label += f",{hdu.version}"
    return f"{label} ({shape_text(hdu.axes)})"


def _zarr_hdus(path: Path, name: str) -> list[Hdu]:
    """Return a store's root as the primary HDU, then its arrays by name. Attributes serve as cards."""
    import zarr

    try:
        root = zarr.open(path, mode="r")
        members = [("", root), *(sorted(root.arrays()) if isinstance(root, zarr.Group) else ())]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{name}: cannot open the Zarr store: {error}", code="damaged-file") from None
    hdus = []
    for index, (member, node) in enumerate(members):
        keywords = Keywords.of(dict(node.attrs)).updated({"EXTNAME": member, "ZARR PATH": member})
        header = node.attrs.get("header")
        if isinstance(header, dict):
            keywords = Keywords.of(header).updated(keywords)
        numeric = isinstance(node, zarr.Array) and node.dtype.kind in "buif"
        hdus.append(Hdu(index, keywords, tuple(getattr(node, "shape", ())) if numeric else ()))
    return hdus


def opened_file(given: Any, name: str, hdu: str | None = None, plane: int | None = None) -> InputFile | None:
    """Return an HDUList or an HDU as a file, and None for anything else."""
    if hasattr(given, "index_of"):
        return _opened(list(given), name, hdu, plane)
    if hasattr(given, "header") and hasattr(given, "is_image"):
        return _opened([given], name, None, plane)
    return None


def array_image(given: Any, name: str, hdu: str | None = None, plane: int | None = None) -> Image:
    """Return an `Image` that refers to the caller's pixels without copying them.

    `hdu` chooses in an HDUList, and `plane`, from 1, in a cube.
    """
    if isinstance(given, Image):
        return given
    file = opened_file(given, name, hdu, plane)
    if file:
        return file.image()
    is_nddata = hasattr(given, "uncertainty") and hasattr(given, "meta")
    values = given.data if is_nddata else given
    if isinstance(values, np.ndarray | list | tuple):
        values = _plain(values, name)
    elif not (hasattr(values, "shape") and hasattr(values, "__getitem__")):
        raise InputError(
            f"{name}: expected an array, CCDData or HDU, not {type(given).__name__}", code="not-an-image"
        )
    keywords = on_two_axes(_keywords(given) if is_nddata else Keywords(), tuple(values.shape))
    unit = str(getattr(given, "unit", None) or "")
    if unit:
        keywords["BUNIT"] = unit
    if plane:
        check_plane(name, plane, math.prod(_squeezed(values).shape[:-2]))

    def chosen(array: Any) -> Any:
        return _plane_of(array, plane - 1) if plane else _squeezed(array)

    pixels = chosen(values)
    check_shape(name, tuple(pixels.shape))
    keywords["NAXIS2"], keywords["NAXIS1"] = pixels.shape
    mask = getattr(given, "mask", None) if is_nddata or isinstance(given, np.ndarray) else None
    if mask is not None and mask is not np.ma.nomask:
        pixels = Masked(pixels, chosen(np.broadcast_to(mask, values.shape)))
    errors = given.uncertainty if is_nddata else None
    if errors is None:
        return Image(name, pixels, keywords)
    holds = UNCERTAINTY_TYPES.get(type(errors).__name__.upper())
    if holds is None:
        raise InputError(
            f"{name}: its uncertainty is not a standard deviation or a variance", code="bad-uncertainty"
        )
    factor = error_factor(str(errors.unit or ""), holds, unit, keywords)
    if factor is None:
        raise InputError(
            f"{name}: its uncertainty, in {errors.unit}, cannot be converted to {unit}",
            code="bad-uncertainty",
        )
    variance = Variance(chosen(np.broadcast_to(errors.array, values.shape)), holds, factor)
    return Image(name, pixels, keywords, variance)


@dataclass(frozen=True, kw_only=True)
class _OpenedFile(InputFile):
    """HDUs that Astropy has opened or made, which are chosen among as those of a file are."""

    originals: list[Any]

    def table(self, name: str) -> dict[str, list[Any]] | None:
        return next((table_columns(each.data) for each in self.originals if each.name == name), None)

    def plane(self, hdu: Hdu, index: int = 0) -> Pixels:
        original = self.originals[hdu.index]
        try:
            values = original.data
        except (ValueError, OSError, TypeError) as error:
            raise InputError(
                f"{self.name}: cannot read its pixels; is its file closed? ({error})", code="unreadable-file"
            ) from None
        # Astropy takes BSCALE and BZERO out of the header when it applies them, so that is read afterwards.
        return scaled(_plane_of(values, index), values.dtype, Keywords.of(original.header))


def _opened(originals: list[Any], name: str, wanted: str | None, plane: int | None) -> _OpenedFile:
    hdus = [
        Hdu(index, Keywords.of(original.header), tuple(original.shape) if original.is_image else ())
        for index, original in enumerate(originals)
    ]
    return _OpenedFile(name, Path(name), hdus, wanted, wanted_plane=plane, originals=originals)


def _squeezed(array: Any) -> Any:
    return array.squeeze() if len(array.shape) > 2 and hasattr(array, "squeeze") else array


def _plane_of(array: Any, index: int) -> Any:
    array = _squeezed(array)
    return array[np.unravel_index(index, array.shape[:-2])] if len(array.shape) > 2 else array


def _plain(values: Any, name: str) -> np.ndarray:
    """Return the values as a NumPy array of real numbers, or refuse them."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name}: its rows differ in length", code="not-an-image") from None
    if array.dtype.kind not in "buif":
        raise InputError(f"{name}: holds {array.dtype} values, not real numbers", code="not-an-image")
    return array


def _keywords(ccd: Any) -> Keywords:
    """Return the header of a CCDData, with the cards of its own WCS if it has one."""
    keywords = Keywords.of(ccd.meta)
    if not hasattr(ccd.wcs, "to_header"):
        return keywords
    return keywords.without(is_wcs).updated(Keywords.of(ccd.wcs.to_header(relax=True)))
