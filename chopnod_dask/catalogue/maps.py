"""The images of a reconstruction that photometry needs, from an output file."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..core.beams import BeamPattern
from ..core.errors import InputError
from ..core.frame import Pixels
from ..files.cached import Cached
from ..files.images import InputFile, open_input
from ..files.keywords import Keywords
from ..files.product import FORMAT


@dataclass(frozen=True)
class Maps:
    name: str
    keywords: Keywords
    sky: Pixels
    restored: Pixels | None
    noise: Pixels | None
    """These two are None for the paper's methods, and in outputs of release 0.1."""
    margin: Pixels | None
    patterns: frozenset[BeamPattern]

    @property
    def measured(self) -> Pixels:
        return self.sky if self.restored is None else self.restored


def open_maps(path: Path, scratch: Path) -> Maps:
    file = open_input(str(path), scratch)
    planes = {hdu.name: hdu for hdu in file.hdus if len(hdu.shape) == 2}
    version = file.keywords.get("CNFORMAT")
    if not isinstance(version, int) or "SKY" not in planes:
        raise InputError(f"{path}: is not an output of chopnod reconstruct, which photometry needs")
    if version > FORMAT:
        raise InputError(f"{path}: is from a newer release of chopnod_dask")
    wanted = planes.keys() & {"SKY", "RESTORED", "NOISE", "MARGIN"}
    images = {name: Cached(file.plane(planes[name])) for name in wanted}
    return Maps(
        name=str(path),
        keywords=file.keywords_of(planes["SKY"]),
        sky=images["SKY"],
        restored=images.get("RESTORED"),
        noise=images.get("NOISE"),
        margin=images.get("MARGIN"),
        patterns=_patterns(file),
    )


def _patterns(file: InputFile) -> frozenset[BeamPattern]:
    from astropy.io import fits

    inputs: Any
    try:
        if file.is_zarr:
            inputs = json.loads((file.path / "zarr.json").read_bytes())["attributes"]["inputs"]
        else:
            inputs = fits.getdata(file.path, "INPUTS")
        rows = list(zip(*(inputs[name] for name in ("CHOPDX", "CHOPDY", "NODDX", "NODDY")), strict=True))
    except (OSError, KeyError, ValueError):
        raise InputError(f"{file.name}: has lost its table INPUTS, which gives the throws") from None
    # To whole pixels, so that a mosaic's many nearly equal throws count once.
    return frozenset(
        BeamPattern((round(cx), round(cy)), None if nx is None or math.isnan(nx) else (round(nx), round(ny)))
        for cx, cy, nx, ny in rows
    )
