"""What an output holds, and how it is written as FITS or as Zarr without being whole in memory."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import numpy as np

from ..core.box import Box
from ..core.errors import writing
from ..core.log import quietly
from ..core.tiling import Tiling
from .files import replacing, synced_early
from .headers import BLOCK
from .scratch import TiledImage

if TYPE_CHECKING:
    from astropy.io.fits import Header

FORMAT = 1
"""The version of the output's layout, in the card CNFORMAT."""
LONGEST_TEXT = 28_799
"""The most characters that CFITSIO reads as one string."""
_LENGTHS = {
    "offsets": 1,
    "dx": 1,
    "dy": 1,
    "blur_x": 2,
    "blur_y": 2,
    "shift": 1,
    "beam_fwhm": 1,
    "CNMFWHM": 1,
}
"""The power of a length that each of these parameters and cards is."""
_BAND_BYTES = 2**23
"""The bytes of a FITS image that are written at once."""
_FORMS = {"int64": "K", "float64": "D"}
_CHUNK = 2048
"""The longest side of a Zarr chunk, in pixels."""


class Layer(NamedTuple):
    """One image of an output. `version` tells apart those of one name, from 1."""

    name: str
    pixels: TiledImage
    header: Header
    version: int | None = None


class Product(NamedTuple):
    """The images and tables of an output."""

    layers: Iterable[Layer]
    """The images, with the sky first. They can be iterated over only once."""
    tables: dict[str, dict[str, list[Any]]]
    """The columns of numbers or of text, by the names of their table and of themselves."""


def rescaled(value: Any, factor: float, name: str = "") -> Any:
    """Return an output's parameters, or the one of this name, with each length multiplied by a factor."""
    if isinstance(value, dict):
        return {key: rescaled(item, factor, key) for key, item in value.items()}
    if isinstance(value, list):
        return [rescaled(item, factor, name) for item in value]
    return value * factor ** _LENGTHS[name] if name in _LENGTHS and isinstance(value, int | float) else value


def strict_json(value: Any) -> Any:
    """Return the value with None for each NaN and infinity, for which JSON has no words."""
    if isinstance(value, dict):
        return {name: strict_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_column(values: Collection[Any]) -> list[str]:
    """Return the cells of a column that holds each value as JSON.

    A column so wide that CFITSIO reads it in pieces has no blanks, which it would strip from their ends.
    """
    texts = [json.dumps(strict_json(value), default=str) for value in values]
    if max(map(len, texts)) <= LONGEST_TEXT:
        return texts
    compact = (json.dumps(strict_json(value), default=str, separators=(",", ":")) for value in values)
    return [text.replace(" ", r"\u0020") for text in compact]


def write_fits(path: Path, product: Product) -> None:
    """Write an output atomically, a band of rows at a time."""
    with replacing(path) as draft, draft.open("wb") as file, synced_early(file) as sync:
        for layer in product.layers:
            _write_image(file, layer)
            sync()
        for name, columns in product.tables.items():
            _write_table(file, name, columns)


def _write_image(file: BinaryIO, layer: Layer) -> None:
    """Append an image. Astropy's `StreamingHDU` would report a full disk without naming that cause."""
    from astropy.io import fits

    rows, columns = layer.pixels.shape
    dtype = layer.pixels.dtype
    primary = file.tell() == 0
    cards = {
        **({"SIMPLE": True} if primary else {"XTENSION": "IMAGE"}),
        "BITPIX": 8 * dtype.itemsize * (-1 if dtype.kind == "f" else 1),
        "NAXIS": 2,
        "NAXIS1": columns,
        "NAXIS2": rows,
        **({"EXTEND": True} if primary else {"PCOUNT": 0, "GCOUNT": 1}),
        "EXTNAME": layer.name,
        **({"EXTVER": layer.version} if layer.version else {}),
    }
    text = fits.Header(cards).tostring(endcard=False, padding=False) + layer.header.tostring(padding=False)
    file.write(text.encode("ascii"))
    file.write(b" " * (-file.tell() % BLOCK))
    band_rows = min(max(_BAND_BYTES // (columns * dtype.itemsize), 1), rows)
    band = np.empty((band_rows, columns), dtype.newbyteorder(">"))
    for top in range(0, rows, len(band)):
        file.write(layer.pixels.read_rows(top, band[: rows - top]).data)
    file.write(bytes(-file.tell() % BLOCK))


def _write_table(file: BinaryIO, name: str, columns: dict[str, list[Any]]) -> None:
    """Append a table a row at a time. Astropy's would hold fifteen copies of a mosaic's long strings."""
    from astropy.io import fits

    forms, types = zip(*map(_form, columns.values()), strict=True)
    row = np.zeros(1, [("", each) for each in types])
    count = len(next(iter(columns.values())))
    cards = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": row.itemsize, "NAXIS2": count}
    cards |= {"PCOUNT": 0, "GCOUNT": 1, "TFIELDS": len(columns)}
    for number, (title, form) in enumerate(zip(columns, forms, strict=True), 1):
        cards |= {f"TTYPE{number}": title, f"TFORM{number}": form}
    file.write(fits.Header(cards | {"EXTNAME": name}).tostring().encode("ascii"))
    for values in zip(*columns.values(), strict=True):
        row[0] = tuple(_ascii(value) if isinstance(value, str) else value for value in values)
        file.write(row.tobytes())
    file.write(bytes(-file.tell() % BLOCK))


def _form(column: list[Any]) -> tuple[str, np.dtype[Any]]:
    """Return a column's TFORM and its type in the file.

    Text that is too long for CFITSIO gets the form rAw. To CFITSIO that is an array of strings of w
    characters, while Astropy still reads one string of r. CFITSIO miscounts them if w passes a block.
    """
    if not isinstance(column[0], str):
        dtype = np.array(column).dtype
        return _FORMS[dtype.name], dtype.newbyteorder(">")
    width = max(len(_ascii(text)) for text in column)
    if width <= LONGEST_TEXT:
        return f"{width}A", np.dtype(f"S{width}")
    width += -width % BLOCK
    return f"{width}A{BLOCK}", np.dtype(f"S{width}")


def _ascii(text: str) -> bytes:
    """Return a cell's bytes. FITS allows only printable ASCII, so the rest become Python's escapes."""
    return re.sub("[^ -~]", lambda letter: ascii(letter[0])[1:-1], text).encode() or b" "


class Chunk(NamedTuple):
    """The pixels of one chunk, with the Zarr array and the place in it to which they go."""

    array: Path
    place: Box
    pixels: TiledImage


ForEach = Callable[[Callable[[Chunk], None], Sequence[Chunk]], object]
"""A function that calls another on each chunk, on any workers, and returns when all are done."""


def write_zarr(path: Path, product: Product, for_each: ForEach) -> None:
    """Write an output atomically as a Zarr group, a chunk at a time, so that workers can share the work."""
    import zarr

    with replacing(path) as draft:
        tables = {name.lower(): strict_json(columns) for name, columns in product.tables.items()}
        group = zarr.create_group(draft, attributes={"CNFORMAT": FORMAT, **tables})
        chunks = []
        grid = None
        for layer in product.layers:
            pixels = layer.pixels
            name = layer.name.lower()
            if layer.version:
                name += f"_{layer.version}"
            tiling = Tiling(pixels.box, (min(pixels.shape[0], _CHUNK), min(pixels.shape[1], _CHUNK)), (0, 0))
            header = {key: value for key, value in layer.header.items() if key not in ("COMMENT", "HISTORY")}
            grid = grid or pixels.box
            # To xarray, arrays that share a dimension's name are aligned along it.
            own = "" if pixels.box == grid else f"_{name}"
            group.create_array(
                name,
                shape=pixels.shape,
                chunks=tiling.tile,
                dtype=pixels.dtype,
                dimension_names=(f"y{own}", f"x{own}"),
                attributes={"header": header},
            )
            chunks += [
                Chunk(draft / name, box.within(pixels.box), pixels.cropped(box)) for box in tiling.cores
            ]
        # xarray warns where the group does not list its arrays, and Zarr warns that the list is an extension.
        with quietly():
            zarr.consolidate_metadata(group.store)
        for_each(_write_chunk, chunks)


def _write_chunk(chunk: Chunk) -> None:
    import zarr

    with writing(chunk.array):
        zarr.open_array(chunk.array, mode="r+")[chunk.place.slices] = chunk.pixels[:, :]
