"""A plan's picture: the field and the beams on the map, and the scores against angle for each length."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..core.log import printable
from ..imaging.sample import levels
from ..options.apertures import USUAL_ANNULUS
from ..pipeline.plot import figure
from .run import Plan
from .search import ANGLES, Throw

_SIDE = 600
"""The side, in pixels, of the map's picture."""
_BEAMS = "#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"
"""A colour for each throw of the best set, which the colour-blind can tell apart."""
_NAMED, _TARGET = "#7b3294", "#e6b800"
_LINES = ("0.0", "-"), ("0.35", "--"), ("0.55", ":")


def plot_plan(path: Path, plan: Plan) -> None:
    from matplotlib import rc_context

    best = plan.ranking[0]
    unit = printable(plan.cutout.chart.image.unit)
    # Each throw that is marked has its set, its label, its colour and its marker.
    label = "named" if plan.named == best else "best"
    marks = [(throw, best, label, colour, "*") for throw, colour in zip(best, _BEAMS, strict=False)]
    if plan.named and plan.named != best:
        marks += [(throw, plan.named, "named", _NAMED, "D") for throw in plan.named]
    # Large enough to read when the picture is shrunk to a page's width.
    with rc_context({"font.size": 14, "axes.titlesize": 14}), figure(path, 1, 3, (5.8, 6.6)) as axes:
        field, errors, fluxes = axes[0]
        _draw_map(field, plan, unit)
        _draw_curves(errors, plan, lambda throw: plan.errors[(throw,)])
        _draw_curves(fluxes, plan, plan.target.flux_kept)
        for throw, own, label, colour, marker in marks:
            _draw_beams(field, plan, throw, colour, f"{label}: {throw}")
            size = 15 if marker == "*" else 7
            style = {"color": colour, "marker": marker, "markersize": size, "clip_on": False}
            legend = f"{label} set: {throw}" if len(own) > 1 else f"{label}: {throw}"
            errors.plot(throw.angle % 180, plan.errors[own], linestyle="", label=legend, **style)
            fluxes.plot(throw.angle % 180, plan.target.flux_kept(throw), **style)
        errors.set(title="Forecast error of the reconstruction", ylim=(0, None))
        errors.set_ylabel(_with_unit("rms", unit), parse_math=False)
        for each in field, errors:
            each.legend(fontsize=12, loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, frameon=False)
        fluxes.axhline(1, color="0.8", linewidth=0.8, zorder=0)
        fluxes.set(title="Flux that survives chopping", ylabel="on the frame, over that on the map")


def _with_unit(label: str, unit: str) -> str:
    return f"{label} ({unit})" if unit else label


def _draw_map(axes: Any, plan: Plan, unit: str) -> None:
    """Draw the map with the frame and the target. North is up and east is left, however the map lies."""
    from matplotlib import colormaps
    from matplotlib.colors import AsinhNorm

    setup = plan.setup
    chart = plan.cutout.chart
    span = setup.span
    cell = 2 * span / _SIDE
    steps = (np.arange(_SIDE) - (_SIDE - 1) / 2) * cell
    sky, known = plan.cutout.resampled(cell, steps, steps)
    sky = np.where(known, sky - np.percentile(sky[known], 1), np.nan)
    knee, peak = levels(sky)
    colours = colormaps["gray_r"].with_extremes(bad="#fbe3c8")
    picture = axes.imshow(
        sky, colours, AsinhNorm(knee / 3, 0, peak), origin="lower", extent=(span, -span, -span, span)
    )
    bar = axes.figure.colorbar(picture, ax=axes, shrink=0.75, pad=0.02, format="%g")
    # Evenly along the bar, since decades crowd around zero.
    bar.set_ticks([float(f"{tick:.2g}") for tick in picture.norm.inverse(np.linspace(0, 0.95, 5))])
    bar.minorticks_off()
    bar.set_label(_with_unit("above the faintest sky", unit), parse_math=False)
    camera = plan.options.camera
    label = f"{camera.name if camera else 'frame'}, {setup.field[0]:.3g}″ × {setup.field[1]:.3g}″"
    _draw_field(axes, plan, (0, 0), color="black", label=label)
    _draw_circle(axes, (0, 0), setup.radius, color=_TARGET, linewidth=2, label="target and annulus")
    for factor in USUAL_ANNULUS:
        _draw_circle(axes, (0, 0), factor * setup.radius, color=_TARGET, linewidth=0.9, linestyle="--")
    if not known.all():
        axes.fill([], [], color=colours.get_bad(), label="not on the map")
    place = chart.target.to_string("hmsdms", precision=1, sep=":")
    axes.set_title(f"{printable(Path(chart.name).name)}\n{place} (ICRS)", parse_math=False)
    axes.set(xlabel="east of the target (″)", xlim=(span, -span))
    axes.set(ylabel="north of the target (″)", ylim=(-span, span))


def _draw_circle(axes: Any, middle: tuple[float, float], radius: float, **style: Any) -> None:
    from matplotlib.patches import Circle

    axes.add_patch(Circle(middle, radius, fill=False, **style))


def _draw_field(axes: Any, plan: Plan, middle: tuple[float, float], **style: Any) -> None:
    from matplotlib.patches import Rectangle

    width, height = plan.setup.field
    axes.add_patch(
        Rectangle((middle[0] - width / 2, middle[1] - height / 2), width, height, fill=False, **style)
    )


def _draw_beams(axes: Any, plan: Plan, throw: Throw, colour: str, label: str) -> None:
    """Outline the sky that a throw subtracts from the target, and that which it subtracts from the frame."""
    east, north = throw.offset
    axes.plot([-east, east], [-north, north], color=colour, linewidth=1, label=label)
    for middle in (east, north), (-east, -north):
        _draw_circle(axes, middle, plan.setup.radius, color=colour, linewidth=1.5)
        _draw_field(axes, plan, middle, color=colour, linewidth=0.7, linestyle="--")


def _draw_curves(axes: Any, plan: Plan, value: Callable[[Throw], float]) -> None:
    """Draw a value of single throws against their angle, with a gap where a beam is off the map."""
    for length, (colour, line) in zip(plan.lengths, _LINES, strict=False):
        values = [value(Throw(length, angle)) for angle in ANGLES]
        label = f"{length:g}″ alone"
        if all(map(math.isnan, values)):
            label += ", off the map"
        axes.plot([*ANGLES, 180], [*values, values[0]], color=colour, linestyle=line, marker=".", label=label)
    axes.set(xlabel="position angle (° east of north)", xlim=(0, 180), xticks=range(0, 181, 30))
