"""Figures as PNG files. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.box import Box
from ..core.frame import Array
from ..execution.solution import Solution
from ..imaging.preview import levels, preview
from ..imaging.robust import robust_std
from ..io.atomic import replacing
from ..io.keywords import Keywords
from ..io.pixels import Cropped
from ..io.wcs import usable_wcs

if TYPE_CHECKING:
    from astropy.io.fits import Header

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
    style = _asinh(image if like is None else like, signed=signed)
    axes.set_title(title, parse_math=False, fontsize=10)
    return axes.imshow(image, *style, origin="lower")


def plot_solution(path: Path, solution: Solution, header: Header) -> None:
    """The first frame with its background and residual, the sky, the restored image and the convergence."""
    frame, unit = solution.frames[0], header.get("BUNIT", "")
    of = f" (first of {len(solution.frames)})" * (len(solution.frames) > 1)
    grid, own = solution.sky.box, solution.residuals[0].box
    data = frame.scale * preview(Cropped(frame.pixels, own.within(frame.box)), _SIDE)
    data -= np.nanmedian(data)
    residual = preview(solution.residuals[0], _SIDE)
    # From the median, so that hot pixels cannot blank it.
    noise = robust_std(residual) or frame.noise or 1.0
    panels = [(f"Data{of}, less its median", data, own, _asinh(data, 2 * noise, signed=True))]
    sky = preview(solution.sky, _SIDE)
    stretch = _asinh(sky, noise / 2, signed=False)
    panels.append(("Sky: significant emission", sky, grid, stretch))
    if solution.restored:
        stretch = _asinh(sky, noise, signed=False, least=-noise)
        panels.append(
            ("Restored: sky and noise, for photometry", preview(solution.restored, _SIDE), grid, stretch)
        )
    if solution.backgrounds:
        background = preview(solution.backgrounds[0], _SIDE)
        background -= np.nanmedian(background)
        panels.append(
            (
                f"Background{of}, less its median",
                background,
                own,
                _linear(max(np.nanmax(np.abs(background)), noise)),
            )
        )
    panels.append((f"Residual{of}, to ±5 times its noise", residual, own, _linear(5 * noise)))

    wcs = usable_wcs(Keywords.of(header))
    with figure(path, 2, (len(panels) + 2) // 2, (6.0, 5.0)) as axes:
        for place, (title, image, box, style) in zip(axes.flat, panels, strict=False):
            _draw(_on_sky(place, wcs), title, image, box, style, unit)
        last = axes.flat[len(panels)]
        last.plot(solution.history, marker="." if len(solution.history) < 50 else None)
        last.set(xlabel="iteration", ylabel="‖f − Au‖")
        if 0 < 10 * min(solution.history) < max(solution.history):
            last.set_yscale("log")
        else:
            last.set_ylim(0, 1.1 * max(solution.history) or 1)
        last.set_title(
            "Convergence" + ("" if solution.chi2 is None else f", reduced χ² {solution.chi2:.3g}"),
            fontsize=10,
        )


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
    """The axes, or others in their place that are labelled with sky coordinates."""
    if wcs is None:
        return axes
    sheet, place = axes.figure, axes.get_subplotspec()
    axes.remove()
    axes = sheet.add_subplot(place, projection=wcs)
    for coordinate, name in zip(axes.coords, wcs.axis_type_names, strict=True):
        coordinate.set_axislabel(name)
        coordinate.set_ticklabel(size=8, exclude_overlapping=True)
    return axes


def _draw(axes: Any, title: str, image: Array, box: Box, style: tuple[Any, Any], unit: str) -> None:
    """In the grid's pixels from 0, whatever the binning, with a colour bar."""
    extent = box.left - 0.5, box.right - 0.5, box.top - 0.5, box.bottom - 0.5
    picture = axes.imshow(image, *style, origin="lower", extent=extent)
    axes.set_title(title, parse_math=False, fontsize=10)
    bar = axes.figure.colorbar(picture, ax=axes, shrink=0.9, format="%.2g")
    # Evenly along the bar, since decades crowd around zero.
    bar.set_ticks(picture.norm.inverse(np.linspace(0, 1, 7)).round(12))
    bar.minorticks_off()
    bar.set_label(unit, parse_math=False)
