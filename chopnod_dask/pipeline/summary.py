"""What is told of a finished field: small enough to print, or to send back from a worker."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from pathlib import Path

from ..core.box import Shape
from ..core.problems import HasProblems, Problem
from ..execution.solution import Solution
from ..frames.observation import Observation
from ..frames.report import in_words
from ..methods.base import Choices

_LISTED_FRAMES = 10


@dataclass(frozen=True, kw_only=True)
class Summary(HasProblems):
    """What `reconstruct_files` returns.

    Attributes
    ----------
    output : pathlib.Path
        The file that was written.
    shape : tuple of int
        The rows and columns of the sky.
    frames : list of str
        A line about each frame.
    throws : list of tuple of str
        Each frame's throw in words, and where it came from.
    method : str
        The method's name.
    iterations : int
        The number of iterations that were done.
    choices : dict
        The method's parameters, whether given or chosen.
    history : list of float
        The misfit ‖f − Au‖ after 0, 1, 2, … iterations.
    chi2 : float or None
        The reduced χ² of the fit; None where the data show no noise.
    problems : list of Problem
        The warnings and the notes as data, each with its code and gravity.
    optimality : float or None
        The optimality residual at which the default method ended.
    tiles : int
        The number of tiles into which the work was cut.
    resumed_at : int
        The iteration of the checkpoint from which the run went on; else 0.
    seconds : float
        The time that the run took.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy.io import fits
    >>> from chopnod_dask import reconstruct_files
    >>> fits.writeto("frame.fits", np.eye(40))
    >>> reconstruct_files("frame.fits", "sky.fits", throw=(9, 0), method="cg").shape
    (40, 40)
    """

    output: Path
    shape: Shape
    frames: list[str]
    throws: list[tuple[str, str]] = field(default_factory=list)
    method: str
    iterations: int
    choices: Choices
    history: list[float]
    chi2: float | None
    problems: list[Problem]
    optimality: float | None = None
    tiles: int
    resumed_at: int
    seconds: float = 0.0

    def lines(self) -> list[str]:
        """Return the lines that `chopnod reconstruct` prints."""
        lines = self.frames[:_LISTED_FRAMES]
        unlisted = len(self.frames) - len(lines)
        if unlisted:
            lines.append(f"… and {unlisted} more, which the output's table INPUTS lists")
        lines += [f"{self.method}: {self._choices_in_words()}", *self.notes]
        if self.resumed_at:
            lines.append(f"resumed from the checkpoint at iteration {self.resumed_at}")
        fit = "unknown, as the data show no noise" if self.chi2 is None else f"{self.chi2:.3g}"
        if self.optimality is not None:
            fit += f", optimality residual {self.optimality:.2g}"
        size = f"{self.shape[1]} × {self.shape[0]} px"
        if self.tiles > 1:
            size += f" in {self.tiles} tiles"
        return [*lines, f"reduced χ² {fit}", f"wrote {self.output} ({size}, {self.seconds:.1f} s)"]

    def _choices_in_words(self) -> str:
        """List the choices, less those with a value for each frame, which are too long for one line."""
        words = []
        for name, chosen in self.choices.items():
            value = self.iterations if name == "iterations" else chosen
            if isinstance(value, float):
                words.append(f"{name.replace('_', ' ')} {value:.3g}")
            elif isinstance(value, int | str):
                words.append(f"{name.replace('_', ' ')} {value}")
        return ", ".join(words)


def summarise(
    output: Path, observation: Observation, solution: Solution, method: str, started: float
) -> Summary:
    """Return the summary of a finished field, whose run `started` at that `time.perf_counter`."""
    return Summary(
        output=output,
        shape=observation.shape,
        frames=[report.describe() for report in observation.reports],
        throws=[(in_words(report.pattern), report.throw_from) for report in observation.reports],
        method=method,
        iterations=solution.iterations,
        choices=solution.choices(),
        history=solution.history,
        chi2=solution.chi2,
        problems=[*observation.problems, *solution.problems],
        optimality=solution.convergence.residual if solution.convergence else None,
        tiles=len(solution.plan.tiling),
        resumed_at=solution.resumed_at,
        seconds=time.perf_counter() - started,
    )
