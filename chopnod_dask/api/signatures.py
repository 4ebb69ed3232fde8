"""The keyword options of the public functions, for type checkers and for `help()`.

To add an option, declare it in `chopnod_dask.options` and give it a line here. Its explanation in `help()`
is that of its flag.
"""

from __future__ import annotations

import inspect
import os
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict, TypeVar

from ..options.declaration import Option, options_of, switch
from ..options.reading import ReadOptions
from ..options.resources import Resources
from ..options.settings import Settings
from .messages import in_keywords

File = str | os.PathLike[str]

if TYPE_CHECKING:
    from astropy.units import Quantity
    from numpy.typing import NDArray

    Amount: TypeAlias = float | Quantity
    Pair = Sequence[Amount] | NDArray[Any]
    Pairs = Pair | Sequence[Pair | None]
    """One for all frames, or one for each."""
    Throw = Pair | Literal["none"]
    Throws = Throw | Sequence[Throw | None]
    Nod = Pair | Literal["parallel", "none"]
    Nods = Nod | Sequence[Nod | None]
    Sign = Literal["usual", "reversed"]
    Signs = Sign | Sequence[Sign | None]

Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS = options_of(ReadOptions) | options_of(Settings) | options_of(Resources)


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


def lists_options(keywords: Any) -> Callable[[Function], Function]:
    """Add the section Other Parameters to a docstring, so that an option is explained in one place only."""

    def decorate(function: Function) -> Function:
        entries = [_entry(name, rules) for name, rules in OPTIONS.items() if name in keywords.__annotations__]
        before, heading, after = (inspect.getdoc(function) or "").partition("Raises\n------\n")
        function.__doc__ = f"{before}Other Parameters\n----------------\n{''.join(entries)}\n{heading}{after}"
        return function

    return decorate


def _entry(name: str, rules: Option) -> str:
    text = in_keywords(rules.help)
    if len(rules.metavar or "") == 1 and re.search(rf"(?<![A-Za-z]){rules.metavar}\b", text):
        text += f". This is {rules.metavar}"
    # A method's name keeps its case.
    text = text if text.split()[0] in (OPTIONS["method"].choices or ()) else text[0].upper() + text[1:]
    return f"{name} : {_kind(rules)}, optional\n{textwrap.indent(textwrap.fill(text + '.', 96), '    ')}\n"


def _kind(rules: Option) -> str:
    if rules.choices:
        return "{" + ", ".join(map(repr, rules.choices)) + "}"
    if rules.repeated:
        pair, *words = (rules.metavar or "").split("|")
        return ", ".join([f"({pair.lower().replace(',', ', ')})", *map(repr, words)]) + " or a list of such"
    kind = "bool" if rules.parse is switch else rules.parse.__name__.replace("Path", "path-like")
    return kind + " or Quantity" * bool(rules.unit)
