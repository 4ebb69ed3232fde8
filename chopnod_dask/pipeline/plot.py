"""Figures as PNG files. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..core.box import Box
from ..core.frame import Array
from ..imaging.robust import robust_std
from ..imaging.sample import levels, preview
from ..io.files import replacing
from ..io.headers import Keywords
from ..io.pixels import Cropped
from ..io.wcs import usable_wcs

if TYPE_CHECKING:
    from astropy.io.fits import Header

    from ..execution.solution import Solution

_PREVIEW_SIDE = 1024
"""The most pixels on a side of an image that is drawn. A larger one is binned."""


class _ImagePanel(NamedTuple):
    """One image of a reconstruction's picture."""

    title: str
    image: Array
    box: Box
    """The part of the sky's grid that the image covers."""
    style: tuple[Any, Any]
    """Matplotlib's colour map and scale."""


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
    style = _asinh(image if like is None else like, signed=signed)
    axes.set_title(title, parse_math=False, fontsize=10)
    return axes.imshow(image, *style, origin="lower")


def plot_solution(path: Path, solution: Solution, header: Header) -> None:
    """Draw the first frame with its background and residual, the sky, the restored image and the misfit."""
    panels = _panels(solution)
    wcs = usable_wcs(Keywords.of(header))
    with figure(path, 2, (len(panels) + 2) // 2, (6.0, 5.0)) as axes:
        for place, panel in zip(axes.flat, panels, strict=False):
            _draw(_on_sky(place, wcs), panel, header.get("BUNIT", ""))
        _draw_convergence(axes.flat[len(panels)], solution.history, solution.chi2)


def _panels(solution: Solution) -> list[_ImagePanel]:
    frame = solution.frames[0]
    which = f" (first of {len(solution.frames)})" if len(solution.frames) > 1 else ""
    sky_box = solution.sky.box
    frame_box = solution.residuals[0].box
    data = frame.scale * preview(Cropped(frame.pixels, frame_box.within(frame.box)), _PREVIEW_SIDE)
    data -= np.nanmedian(data)
    sky = preview(solution.sky, _PREVIEW_SIDE)
    residual = preview(solution.residuals[0], _PREVIEW_SIDE)
    # The estimate is robust, so that hot pixels cannot blank the panels.
    noise = robust_std(residual) or frame.noise or 1.0
    panels = [
        _ImagePanel(f"Data{which}, less its median", data, frame_box, _asinh(data, 2 * noise, signed=True)),
        _ImagePanel("Sky: significant emission", sky, sky_box, _asinh(sky, noise / 2, signed=False)),
    ]
    if "RESTORED" in solution.images:
        restored = preview(solution.images["RESTORED"], _PREVIEW_SIDE)
        style = _asinh(sky, noise, signed=False, least=-noise)
        panels.append(_ImagePanel("Restored: the sky with its noise", restored, sky_box, style))
    if solution.backgrounds:
        background = preview(solution.backgrounds[0], _PREVIEW_SIDE)
        background -= np.nanmedian(background)
        style = _linear(max(np.nanmax(np.abs(background)), noise))
        panels.append(_ImagePanel(f"Background{which}, less its median", background, frame_box, style))
    title = f"Residual{which}, to ±5 times its noise"
    return [*panels, _ImagePanel(title, residual, frame_box, _linear(5 * noise))]


def _draw_convergence(axes: Any, history: list[float], chi2: float | None) -> None:
    axes.plot(history, marker="." if len(history) < 50 else None)
    axes.set(xlabel="iteration", ylabel="‖f − Au‖")
    if 0 < 10 * min(history) < max(history):
        axes.set_yscale("log")
    else:
        axes.set_ylim(0, 1.1 * max(history) or 1)
    axes.set_title("Convergence" if chi2 is None else f"Convergence, reduced χ² {chi2:.3g}", fontsize=10)


def _colours(signed: bool) -> Any:
    from matplotlib import colormaps

    return colormaps["RdBu_r" if signed else "inferno"].with_extremes(bad="0.6")


def _asinh(image: Array, knee: float | None = None, *, signed: bool, least: float = 0.0) -> tuple[Any, Any]:
    """Return the colours and the arcsinh scale for an image."""
    from matplotlib.colors import AsinhNorm

    knee, peak = levels(image, knee)
    return _colours(signed), AsinhNorm(knee, -peak if signed else least, peak)


def _linear(limit: float) -> tuple[Any, Any]:
    from matplotlib.colors import Normalize

    return _colours(True), Normalize(-limit, limit)


def _on_sky(axes: Any, wcs: Any) -> Any:
    """Return the axes, or others in their place that are labelled with sky coordinates."""
    if wcs is None:
        return axes
    sheet = axes.figure
    place = axes.get_subplotspec()
    axes.remove()
    axes = sheet.add_subplot(place, projection=wcs)
    for coordinate, name in zip(axes.coords, wcs.axis_type_names, strict=True):
        coordinate.set_axislabel(name)
        coordinate.set_ticklabel(size=8, exclude_overlapping=True)
    return axes


def _draw(axes: Any, panel: _ImagePanel, unit: str) -> None:
    """Draw an image with a colour bar. The axes count the grid's pixels from 0, whatever the binning."""
    title, image, box, style = panel
    extent = box.left - 0.5, box.right - 0.5, box.top - 0.5, box.bottom - 0.5
    picture = axes.imshow(image, *style, origin="lower", extent=extent)
    axes.set_title(title, parse_math=False, fontsize=10)
    bar = axes.figure.colorbar(picture, ax=axes, shrink=0.9, format="%.2g")
    # The ticks are spread evenly along the bar, since decades crowd around zero.
    bar.set_ticks(picture.norm.inverse(np.linspace(0, 1, 7)).round(12))
    bar.minorticks_off()
    bar.set_label(unit, parse_math=False)
