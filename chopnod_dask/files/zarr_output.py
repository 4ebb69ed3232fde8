"""Writing an output as a Zarr group, with each chunk written by a worker."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import zarr

from ..core.box import Box
from ..core.errors import writing
from ..graph.runner import Runner
from ..graph.store import TiledImage
from ..graph.tiling import Tiling
from .atomic import replacing
from .product import FORMAT, Product

_CHUNK = 2048
_CHUNKS_AT_ONCE = 4000


class _Chunk(NamedTuple):
    array: Path
    place: Box
    pixels: TiledImage


def write_zarr(path: Path, product: Product, runner: Runner) -> None:
    with replacing(path) as draft:
        tables = {name.lower(): columns for name, columns in product.tables.items()}
        group = zarr.create_group(draft, attributes={"CNFORMAT": FORMAT, **tables})
        chunks = []
        for layer in product.layers:
            name, pixels = layer.name.lower() + f"_{layer.version}" * bool(layer.version), layer.pixels
            tiling = Tiling(pixels.box, (min(pixels.shape[0], _CHUNK), min(pixels.shape[1], _CHUNK)), (0, 0))
            header = {key: value for key, value in layer.header.items() if key not in ("COMMENT", "HISTORY")}
            group.create_array(
                name,
                shape=pixels.shape,
                chunks=tiling.tile,
                dtype=pixels.dtype,
                attributes={"header": header},
            )
            chunks += [
                _Chunk(draft / name, box.within(pixels.box), pixels.cropped(box)) for box in tiling.cores
            ]
        for start in range(0, len(chunks), _CHUNKS_AT_ONCE):
            runner.map(_write_chunk, chunks[start : start + _CHUNKS_AT_ONCE], "write")


def _write_chunk(chunk: _Chunk) -> None:
    with writing(chunk.array):
        zarr.open_array(chunk.array, mode="r+")[chunk.place.slices] = chunk.pixels[:, :]
