"""Writing FITS a band of rows at a time, so that no image is ever whole in memory."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from .atomic import replacing, synced_early
from .hdus import BLOCK
from .product import LONGEST_TEXT, Layer, Product

_BAND_BYTES = 2**23
_FORMS = {"int64": "K", "float64": "D"}


def write_fits(path: Path, product: Product) -> None:
    with replacing(path) as draft, draft.open("wb") as file, synced_early(file) as sync:
        for layer in product.layers:
            _write_image(file, layer)
            sync()
        for name, columns in product.tables.items():
            _write_table(file, name, columns)


def _write_image(file: BinaryIO, layer: Layer) -> None:
    """Append an image. Astropy's `StreamingHDU` would report a full disk without naming that cause."""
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
