"""Writing an output as a Zarr group, a chunk at a time, so that workers can share the writing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import zarr

from ..core.box import Box
from ..core.errors import writing
from ..core.log import quietly
from ..core.tiling import Tiling
from .atomic import replacing
from .product import FORMAT, Product, strict_json
from .scratch import TiledImage

_CHUNK = 2048
"""The longest side of a chunk, in pixels."""


class Chunk(NamedTuple):
    """The pixels of one chunk, with the Zarr array and the place in it to which they go."""

    array: Path
    place: Box
    pixels: TiledImage


ForEach = Callable[[Callable[[Chunk], None], Sequence[Chunk]], object]
"""A function that calls another on each chunk, on any workers, and returns when all are done."""


def write_zarr(path: Path, product: Product, for_each: ForEach) -> None:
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
    with writing(chunk.array):
        zarr.open_array(chunk.array, mode="r+")[chunk.place.slices] = chunk.pixels[:, :]
