"""The keyword options of the public functions, and their types for type checkers.

To add an option, declare it in `chopnod_dask.options` and give it a line here. Its explanation in `help()`
is that of its flag.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict

from ..options.declaration import options_of
from ..options.reading import ReadOptions
from ..options.resources import Resources
from ..options.settings import Settings

File = str | os.PathLike[str]

if TYPE_CHECKING:
    from astropy.units import Quantity
    from numpy.typing import NDArray

    Amount: TypeAlias = float | Quantity
    Pair = Sequence[Amount] | NDArray[Any]
    Pairs = Pair | Sequence[Pair | None]
    """One pair for all frames, or one for each."""
    Throw = Pair | Literal["none"]
    Throws = Throw | Sequence[Throw | None]
    Nod = Pair | Literal["parallel", "none"]
    Nods = Nod | Sequence[Nod | None]
    Sign = Literal["usual", "reversed"]
    Signs = Sign | Sequence[Sign | None]

OPTIONS = options_of(ReadOptions) | options_of(Settings) | options_of(Resources)
"""The options that the functions which read or reconstruct frames take as `**options`."""


class _Reading(TypedDict, total=False):
    throw_arcsec: Pairs | None
    nod: Nods | None
    nod_arcsec: Pairs | None
    halved: bool | None
    sign: Signs | None
    per_second: bool | None
    mix_bands: bool | None
    hdu: int | str | tuple[str, int] | None
    plane: int | None
    exposures: bool | None
    register: bool | None
    grid: File | None
    aligned: bool | None


class InspectOptions(_Reading, total=False):
    throw: Throws | None


class ReconstructOptions(_Reading, total=False):
    iterations: int | None
    stop: Literal["iterations", "residual"] | None
    median: int | None
    combine: Literal["median", "clipped-mean", "mean"] | None
    combine_at: Literal["iteration", "end"] | None
    tau: float | None
    cg_steps: int | None
    epsilon: float | None
    threshold: float | None
    smoothing: float | None
    sparsity: float | None
    beams: Literal["measured", "ideal"] | None
    background: Amount | None
    despike: bool | None
    destripe: bool | None
    beam_error: float | None
    unchopped: Any
    unchopped_beam: Amount | None
    unchopped_beam_minor: Amount | None
    unchopped_beam_angle: Amount | None
    unchopped_noise: float | None
    unchopped_scale: float | None
    unchopped_zero: float | None
    noise: Amount | None
    errors: int | None
    seed: int | None
    dtype: Literal["float32", "float64"] | None
    tile: int | None
    parallel: Literal["auto", "amplitudes", "tiles"] | None
    scratch: File | None


class FileOptions(ReconstructOptions, InspectOptions, total=False):
    method: str | None
    checkpoint: File | None
    checkpoint_every: Amount | None
