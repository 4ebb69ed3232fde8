"""The options as callers of the library meet them: as keywords in signatures, in help and in messages.

To add an option, declare it in `chopnod_dask.options` and give it a line here for type checkers. Its
explanation in `help()` is that of its flag.
"""

from __future__ import annotations

import inspect
import os
import re
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict, TypeVar

from ..core.errors import ChopNodError, ChopNodWarning
from ..core.problems import Gravity, Problem
from ..options.apertures import Apertures, numbers
from ..options.declaration import Option, options_of, switch
from ..options.outputs import Outputs, SurveyOptions
from ..options.photometry import ImageOptions, Rows, Targets
from ..options.planning import PlanOptions, TargetPosition
from ..options.psf import MatchOptions, PsfOptions, SharpBeam
from ..options.reading import ReadOptions
from ..options.resources import Resources
from ..options.settings import METHODS, Settings
from ..options.simulation import NoiseModel, SimulatedThrows

Function = TypeVar("Function", bound=Callable[..., Any])
File = str | os.PathLike[str]

if TYPE_CHECKING:
    from astropy.units import Quantity
    from numpy.typing import NDArray

    Amount: TypeAlias = float | Quantity
    Amounts = Amount | Sequence[Amount] | NDArray[Any]
    Pair = Sequence[Amount] | NDArray[Any]
    Pairs = Pair | Sequence[Pair | None]
    """One pair for all frames, or one for each."""
    Throw = Pair | Literal["none"]
    Throws = Throw | Sequence[Throw | None]
    Nod = Pair | Literal["parallel", "none"]
    Nods = Nod | Sequence[Nod | None]
    Sign = Literal["usual", "reversed"]
    Signs = Sign | Sequence[Sign | None]

FIELD_GROUPS: tuple[type, ...] = ReadOptions, Settings, Resources
"""The groups of options for reconstructing a field."""
KEYWORDS = {
    **options_of(Outputs, SurveyOptions, SimulatedThrows, NoiseModel, TargetPosition, PlanOptions),
    **options_of(Targets, Apertures, ImageOptions, Rows, PsfOptions, MatchOptions, SharpBeam),
    **options_of(*FIELD_GROUPS),
}
"""Each option that the library takes. Where several commands have one name, it is that of `reconstruct`."""

# Only a word of its own, so that a file called a--tile.fits keeps its name.
_FLAG = re.compile(
    r"(?<![^\s(])--(no-)?([a-z][a-z\d-]*)(?![\w/]|\.\w)( DX,DY| [a-z][a-z\d-]*| \d+(?:\.\d+)?(?![.,]?\w))?"
)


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


class InspectKeywords(_Reading, total=False):
    throw: Throws | None


class ReconstructKeywords(_Reading, total=False):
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


class FileKeywords(ReconstructKeywords, InspectKeywords, total=False):
    method: str | None
    scratch: File | None
    checkpoint: File | None
    checkpoint_every: Amount | None


class PsfKeywords(TypedDict, total=False):
    psf_xy: Pairs | None
    psf_radec: Pairs | Sequence[str] | Sequence[Sequence[str]] | None
    psf_fwhm: Amounts | None
    psf_fwhm_arcsec: Amounts | None
    psf_error: float | None


class _Resolution(PsfKeywords, total=False):
    fwhm_arcsec: Amount | None
    overwrite: bool | None
    tile: int | None


class DeconvolveKeywords(_Resolution, total=False):
    fwhm: Amount | None


class MatchKeywords(_Resolution, total=False):
    grid: File | None
    register: bool | None


class PlanKeywords(TypedDict, total=False):
    max_throw_arcsec: Amount | None
    throws: int | None
    throw_arcsec: Pairs | None
    noise: Amount | None
    instrument: str | None
    field_arcsec: Amount | None
    pixel_arcsec: Amount | None


def lists_options(keywords: Any, *groups: type) -> Callable[[Function], Function]:
    """Add the section Other Parameters to a docstring, so that an option is explained in one place only.

    `keywords` is the type of the function's `**options`, and `groups` are the dataclasses that declare them.
    """
    options = options_of(*groups)

    def decorate(function: Function) -> Function:
        entries = [_entry(name, rules) for name, rules in options.items() if name in keywords.__annotations__]
        before, heading, after = (inspect.getdoc(function) or "").partition("Raises\n------\n")
        function.__doc__ = f"{before}Other Parameters\n----------------\n{''.join(entries)}\n{heading}{after}"
        return function

    return decorate


def _entry(name: str, rules: Option) -> str:
    """Return an option's entry in a numpydoc section."""
    text = in_keywords(rules.help)
    if len(rules.metavar or "") == 1 and re.search(rf"(?<![A-Za-z]){rules.metavar}\b", text):
        text += f". This is {rules.metavar}"
    if rules.parse is numbers and rules.unit == "pix":
        text += ". A Quantity may also be an angle"
    # A method's name keeps its case.
    text = text if text.split()[0] in METHODS else text[0].upper() + text[1:]
    return f"{name} : {_kind(rules)}, optional\n{textwrap.indent(textwrap.fill(text + '.', 96), '    ')}\n"


def _kind(rules: Option) -> str:
    """Return the type of an option in numpydoc's words."""
    if rules.choices:
        return "{" + ", ".join(map(repr, rules.choices)) + "}"
    if rules.parse is numbers:
        return "float, Quantity or a list of such"
    if rules.repeated:
        forms = (rules.metavar or "").split("|")
        spelled = [f"({form.lower().replace(',', ', ')})" if "," in form else repr(form) for form in forms]
        return ", ".join(spelled) + " or a list of such"
    kind = "bool" if rules.parse is switch else rules.parse.__name__.replace("Path", "path-like")
    return f"{kind} or Quantity" if rules.unit else kind


def in_keywords(message: str) -> str:
    """Rewrite the flags in a message as keywords, such as `method="cg"` for --method cg."""

    def keyword(match: re.Match[str]) -> str:
        name = match[2].replace("-", "_")
        following = match[3] or ""
        rules = KEYWORDS.get(name)
        if rules is None:
            return match[0]
        if rules.parse is switch:
            return f"`{name}={not match[1]}`{following}"
        if following == " DX,DY":
            return f"`{name}=(dx, dy)`"
        if following[1:2].isdecimal():
            return f"`{name}={following[1:]}`"
        if following[1:] in (rules.choices or (rules.metavar or "").split("|")):
            return f'`{name}="{following[1:]}"`'
        return f"`{name}`{following}"

    return _FLAG.sub(keyword, message)


def reworded(problem: Problem) -> Problem:
    """Return the problem with keywords in place of the flags that it names."""
    return replace(problem, cause=in_keywords(problem.cause), remedy=in_keywords(problem.remedy))


@contextmanager
def errors_in_keywords() -> Iterator[None]:
    """Reword the errors that the block raises, so that they name keywords."""
    try:
        yield
    except ChopNodError as error:
        error.problem = reworded(error.problem)
        error.args = (str(error.problem),)
        raise


def warn(problems: Iterable[Problem], *, notes_too: bool = False) -> None:
    """Warn of each problem that is more than a note, from the line that called a public function."""
    for problem in map(reworded, problems):
        if notes_too or problem.gravity is not Gravity.NOTE:
            warnings.warn(ChopNodWarning(str(problem), problem), stacklevel=3)
