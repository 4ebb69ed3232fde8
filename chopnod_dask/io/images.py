"""Choosing the image that was meant, with its errors and mask, in a file or in an object in memory."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.frame import Array, Pixels
from ..core.limits import check_plane, check_shape, shape_text
from ..core.paths import check_local, split_extension
from ..core.problems import Problem, abridged, doubtful
from .headers import Hdu, Keywords, opened, read_hdus, unpacked, without_unit_axes
from .pixels import Pixelwise, hdu_pixels, masked, scaled, weighted_sum, zarr_pixels
from .units import conversion, parse_unit
from .wcs import is_wcs, on_two_axes, pixel_area

_SCIENCE = ("SCI", "FLUX", "IMAGE", "DATA", "SCIENCE", "SKY")
"""The names of extensions that hold the image itself."""
_SIGMA, _VARIANCE, _WEIGHT = 1, 2, -2
"""The kinds of error plane, each as the power of the standard deviation that it holds."""
_ERRORS = {
    **dict.fromkeys(("ERROR", "ERR", "ERRS", "SIGMA", "STDDEV", "STDEV", "UNCERT", "UNCERTAINTY"), _SIGMA),
    **dict.fromkeys(("VAR", "VARIANCE", "STAT"), _VARIANCE),
    **dict.fromkeys(("IVAR", "INVVAR"), _WEIGHT),
}
"""The names of extensions that hold errors, with the kind of error in each."""
_UNCERTAINTIES = {"STDDEVUNCERTAINTY": _SIGMA, "VARIANCEUNCERTAINTY": _VARIANCE, "INVERSEVARIANCE": _WEIGHT}
"""The kind of error that each of Astropy's classes holds, by the name that CCDData writes in UTYPE."""
_MASKS = ("MASK", "DQ", "BPM", "BADPIX", "QUALITY")
_JWST_BAD_BITS = 1 | 512
"""The quality bits DO_NOT_USE and NON_SCIENCE. JWST's pipeline keeps pixels with any others."""
_ANCILLARY = (*_ERRORS, *_MASKS, "EXPOSURE", "EXPTIME", "WEIGHT", "WHT", "COVERAGE", "FLAGS", "CON", "PSF")
_OF_PIXELS = ("BUNIT", "FUNITS", "CHOPDX", "CHOPDY", "NODDX", "NODDY")
"""The keywords, beside the WCS, that describe one image and not the whole observation."""


@dataclass(frozen=True)
class Image:
    """An image's pixels and what is known of them."""

    name: str
    pixels: Pixels
    keywords: Keywords
    variance: Pixels | None = None
    """The variance, which is positive and finite or else NaN. `with_errors` makes it so."""
    problems: tuple[Problem, ...] = ()
    """The warnings and notes on what was done to the image, or assumed of it, while it was read."""

    @property
    def unit(self) -> str:
        return _unit(self.keywords)

    def with_errors(self, errors: Pixels, power: int = _VARIANCE, factor: float = 1.0) -> Image:
        """Return the image with an error plane that holds this power of the standard deviation over `factor`.

        No error is negative or infinite, so pipelines use such values to flag pixels, which become NaN. An
        error of zero would outweigh all others and means that none was computed, so it counts as unknown.
        """
        pixels = Pixelwise(_unflagged, self.pixels, errors, power=power)
        return replace(self, pixels=pixels, variance=Pixelwise(_variance, errors, power=power, factor=factor))

    def negated(self) -> Image:
        return replace(self, pixels=Pixelwise(weighted_sum, self.pixels, weights=[-1]))

    def corrected(self, pixels: Pixels, problem: Problem) -> Image:
        """Return the image with other pixels, and with the problem that tells the user why."""
        return replace(self, pixels=pixels, problems=(*self.problems, problem))


def _unflagged(values: Array, errors: Array, power: int) -> Array:
    flagged = errors <= 0 if power == _WEIGHT else (errors < 0) | (errors == np.inf)
    return masked(values, flagged) if flagged.any() else values


def _variance(errors: Array, power: int, factor: float) -> Array:
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        variance = np.asarray(errors, np.float64) ** (2 // power) * factor**2
    return np.where((errors > 0) & (variance > 0) & (variance < np.inf), variance, np.nan)


def _error_factor(unit: str, power: int, image: Image) -> float | None:
    """Return the factor for `with_errors`, or None if the errors' unit cannot be converted to the image's."""
    if not unit or not image.unit or unit == image.unit:
        return 1.0
    own, wanted = parse_unit(unit), parse_unit(image.unit)
    if own is None or wanted is None:
        # Unknown units may still agree, as `(net counts)^2` does with `net counts`.
        return 1.0 if own is wanted and image.unit.lower() in unit.lower() else None
    area = pixel_area(image.keywords)
    # Many pipelines label a variance with the unit of its square root.
    return conversion(own ** (1 / power), wanted, area, area) or conversion(own, wanted, area, area)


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

    @cached_property
    def keywords(self) -> Keywords:
        """The primary header, with that of extension 1 where tile compression moved the cards there."""
        moved = len(self.hdus) > 1 and self.hdus[1].tiled and not self.hdus[0].axes
        return self.keywords_of(self.hdus[1 if moved else 0])

    def keywords_of(self, hdu: Hdu) -> Keywords:
        """Return an extension's cards, with those that it inherits from the primary header.

        INHERIT = F keeps out those that describe pixels. The instrument's cards hold for the whole file
        even then, and without them its data would be read by the wrong convention.
        """
        primary = self.hdus[0].keywords if hdu.index else Keywords()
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
        with opened(self.path, self.name) as file:
            file.seek(hdu.header_start)
            stored = file.read(hdu.end - hdu.header_start)
        try:
            return _columns(fits.BinTableHDU.fromstring(stored).data)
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
        remedy = f"choose with --hdu or FILE[HDU] among {listed}"
        raise InputError(problem, remedy, code="ambiguous-image", file=self.name)

    def image_keywords(self) -> Keywords:
        """Return the primary header, with that of the science image if it is clear which that is."""
        try:
            return self.keywords.updated(self.keywords_of(self.science()))
        except InputError:
            return self.keywords

    def image(self) -> Image:
        """Return the science image, with the errors and the mask that lie beside it."""
        hdu = self.science()
        if hdu.plane_count > 1 and self.wanted_plane is None:
            cause = f"holds a cube of {shape_text(hdu.shape)} pixels, not one image"
            raise InputError(cause, "choose one with --plane", code="ambiguous-plane", file=self.name)
        check_shape(self.name, hdu.shape[-2:])
        check_plane(self.name, self.wanted_plane or 1, hdu.plane_count)
        index = (self.wanted_plane or 1) - 1
        pixels = self.plane(hdu, index)
        keywords = self.keywords_of(hdu)
        mask, errors = self._companion(hdu, _MASKS), self._companion(hdu, _ERRORS)
        if mask:
            of_jwst = _role(mask) == "DQ" and keywords.text("TELESCOP") == "JWST"
            pixels = Pixelwise(_masked_by_jwst if of_jwst else masked, pixels, self.plane(mask, index))
        image = Image(self.name, pixels, keywords)
        if errors is None:
            return image
        power = _UNCERTAINTIES.get(errors.keywords.text("UTYPE"), _ERRORS[_role(errors)])
        unit = _unit(errors.keywords)
        factor = _error_factor(unit, power, image)
        image = image.with_errors(self.plane(errors, index), power, factor or 1.0)
        if factor:
            return image
        cause = (
            f"the unit of {errors.name} ({unit!r}) cannot be converted to the image's ({image.unit!r}), "
            "so the noise is measured from the pixels"
        )
        warning = doubtful("errors-ignored", cause, extension=errors.name, unit=unit)
        return replace(image, variance=None, problems=(warning,))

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


def read_map(spec: str, scratch: Path) -> Image:
    """Return the image of a file that must not hold a cube."""
    file = open_input(spec, scratch)
    check_shape(spec, file.science().shape)
    return file.image()


def _masked_by_jwst(values: Array, quality: Array) -> Array:
    return masked(values, np.nan_to_num(quality, nan=_JWST_BAD_BITS).astype(np.int64) & _JWST_BAD_BITS)


def _columns(rows: Any) -> dict[str, list[Any]]:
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
        originals = list(given)
    elif hasattr(given, "header") and hasattr(given, "is_image"):
        originals, hdu = [given], None
    else:
        return None
    hdus = [
        Hdu(index, Keywords.of(original.header), tuple(original.shape) if original.is_image else ())
        for index, original in enumerate(originals)
    ]
    return _OpenedFile(name, Path(name), hdus, hdu, wanted_plane=plane, originals=originals)


def array_image(given: Any, name: str, hdu: str | None = None, plane: int | None = None) -> Image:
    """Return an `Image` that refers to the pixels of an array, quantity, CCDData or HDU without copying them.

    `hdu` chooses in an HDUList, and `plane`, from 1, in a cube.
    """
    if isinstance(given, Image):
        return given
    file = opened_file(given, name, hdu, plane)
    if file:
        return file.image()
    is_nddata = hasattr(given, "uncertainty") and hasattr(given, "meta")
    values = _real_numbers(given.data if is_nddata else given, name)
    keywords = on_two_axes(_ccd_keywords(given) if is_nddata else Keywords(), tuple(values.shape))
    if str(getattr(given, "unit", None) or ""):
        keywords["BUNIT"] = str(given.unit)
    shape = without_unit_axes(tuple(values.shape))
    check_plane(name, plane or 0, math.prod(shape[:-2]))
    check_shape(name, shape[-2:] if plane else shape)
    keywords["NAXIS2"], keywords["NAXIS1"] = shape[-2:]
    index = (plane or 1) - 1
    pixels = _plane_of(values, index)
    mask = getattr(given, "mask", None) if is_nddata or isinstance(given, np.ndarray) else None
    if mask is not None and mask is not np.ma.nomask:
        pixels = Pixelwise(masked, pixels, _plane_of(np.broadcast_to(mask, values.shape), index))
    image = Image(name, pixels, keywords)
    errors = given.uncertainty if is_nddata else None
    if errors is None:
        return image
    power = _UNCERTAINTIES.get(type(errors).__name__.upper())
    if power is None:
        cause = "its uncertainty is not a standard deviation or a variance"
        raise InputError(cause, code="bad-uncertainty", file=name)
    factor = _error_factor(str(errors.unit or ""), power, image)
    if factor is None:
        cause = f"its uncertainty, in {errors.unit}, cannot be converted to {image.unit}"
        raise InputError(cause, code="bad-uncertainty", file=name)
    return image.with_errors(_plane_of(np.broadcast_to(errors.array, values.shape), index), power, factor)


@dataclass(frozen=True, kw_only=True)
class _OpenedFile(InputFile):
    """HDUs that Astropy has opened or made, which are chosen among as those of a file are."""

    originals: list[Any]

    def table(self, name: str) -> dict[str, list[Any]] | None:
        return next((_columns(each.data) for each in self.originals if each.name == name), None)

    def plane(self, hdu: Hdu, index: int = 0) -> Pixels:
        original = self.originals[hdu.index]
        try:
            values = original.data
        except (ValueError, OSError, TypeError) as error:
            cause = f"cannot read its pixels; is its file closed? ({error})"
            raise InputError(cause, code="unreadable-file", file=self.name) from None
        # Astropy takes BSCALE and BZERO out of the header when it applies them, so that is read afterwards.
        return scaled(_plane_of(values, index), values.dtype, Keywords.of(original.header))


def _plane_of(array: Any, index: int) -> Any:
    if len(array.shape) > 2 and hasattr(array, "squeeze"):
        array = array.squeeze()
    return array[np.unravel_index(index, array.shape[:-2])] if len(array.shape) > 2 else array


def _real_numbers(values: Any, name: str) -> Any:
    """Return a list or a quantity as a plain array, and another object with sections as it is."""
    if not isinstance(values, np.ndarray | list | tuple):
        if hasattr(values, "shape") and hasattr(values, "__getitem__"):
            return values
        cause = f"expected an array, CCDData or HDU, not {type(values).__name__}"
        raise InputError(cause, code="not-an-image", file=name)
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name}: its rows differ in length", code="not-an-image") from None
    if array.dtype.kind not in "buif":
        raise InputError(f"{name}: holds {array.dtype} values, not real numbers", code="not-an-image")
    return array


def _ccd_keywords(ccd: Any) -> Keywords:
    """Return the header of a CCDData, with the cards of its own WCS if it has one."""
    keywords = Keywords.of(ccd.meta)
    if not hasattr(ccd.wcs, "to_header"):
        return keywords
    return keywords.without(is_wcs).updated(Keywords.of(ccd.wcs.to_header(relax=True)))
