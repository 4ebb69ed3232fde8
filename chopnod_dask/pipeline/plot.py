"""Figures as PNG files. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..core.box import Shape
from ..core.frame import Array
from ..files.atomic import replacing
from ..graph.reconstruction import Solution
from .preview import levels, preview

_SIDE = 1024


@contextmanager
def figure(path: Path, rows: int, columns: int, size: tuple[float, float]) -> Iterator[Any]:
    """Yield a grid of axes, each of `size` inches, and save what was drawn on them."""
    from matplotlib.figure import Figure

    sheet = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    yield sheet.subplots(rows, columns, squeeze=False)
    with replacing(path) as draft:
        sheet.savefig(draft, format="png", dpi=100, metadata={"Software": None})


def show(axes: Any, image: Array, title: str, *, like: Array | None = None, signed: bool = False) -> Any:
    """Draw an image on the arcsinh scale that suits `like`, or itself. Missing pixels are grey."""
    from matplotlib import colormaps
    from matplotlib.colors import AsinhNorm

    knee, peak = levels(image if like is None else like)
    colours = colormaps["RdBu_r" if signed else "inferno"].with_extremes(bad="0.6")
    axes.set_title(title, parse_math=False, fontsize=10)
    return axes.imshow(image, colours, AsinhNorm(knee, -peak * signed, peak), origin="lower")


def plot_solution(path: Path, solution: Solution, unit: str) -> None:
    """The first frame, the sky, that frame's residual, and the convergence."""
    frame = solution.frames[0]
    data, residual = frame.scale * preview(frame.pixels, _SIDE), solution.residuals[0]
    of = f" (first of {len(solution.frames)})" * (len(solution.frames) > 1)
    fit = "" if solution.chi2 is None else f", reduced χ² {solution.chi2:.3g}"
    with figure(path, 2, 2, (6.0, 5.0)) as ((first, second), (third, fourth)):
        _label(show(first, data, f"Data{of}", signed=True), frame.box.shape, unit)
        _label(show(second, preview(solution.sky, _SIDE), "Sky"), solution.sky.shape, unit)
        title = f"Residual{of}, on the data's scale"
        _label(show(third, preview(residual, _SIDE), title, like=data, signed=True), residual.shape, unit)
        fourth.plot(solution.history, marker="." if len(solution.history) < 50 else None)
        fourth.set(
            xlabel="iteration", ylabel="‖f − Au‖", yscale="log" if np.all(solution.history) else "linear"
        )
        fourth.set_title(f"Convergence{fit}", fontsize=10)


def _label(picture: Any, shape: Shape, unit: str) -> None:
    """Number the axes in FITS pixels, whatever the binning, and add a colour bar."""
    picture.set_extent((0.5, shape[1] + 0.5, 0.5, shape[0] + 0.5))
    picture.figure.colorbar(picture, ax=picture.axes, shrink=0.9).set_label(unit, parse_math=False)
