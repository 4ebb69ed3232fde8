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
from .search import ANGLES, Throw, Throws

_SIDE = 600
"""The side, in pixels, of the map's picture."""
_BEAMS = "#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"
"""A colour for each throw of the best set, which the colour-blind can tell apart."""
_LEGEND = {
    "fontsize": 12,
    "loc": "upper center",
    "bbox_to_anchor": (0.5, -0.15),
    "ncols": 2,
    "frameon": False,
}
_NAMED = "#7b3294"
_LINES = ("0.0", "-"), ("0.35", "--"), ("0.55", ":")


def plot_plan(path: Path, plan: Plan) -> None:
    from matplotlib import rc_context

    best = plan.ranking[0]
    unit = printable(plan.cutout.chart.image.unit)
    # Each throw with its set, colour, marker and label.
    marks = [(throw, best, colour, "*", "best") for throw, colour in zip(best, _BEAMS, strict=False)]
    if plan.named == best:
        marks = [(*mark[:4], "named") for mark in marks]
    elif plan.named:
        marks += [(throw, plan.named, _NAMED, "D", "named") for throw in plan.named]
    # Large enough to read when the picture is shrunk to a page's width.
    with (
        rc_context({"font.size": 14, "axes.titlesize": 14}),
        figure(path, 1, 3, (5.8, 6.6)) as ((field, errors, fluxes),),
    ):
        _draw_map(field, plan, unit)
        for throw, _, colour, _, label in marks:
            _draw_beams(field, plan, throw, colour, f"{label}: {throw}")
        field.legend(**_LEGEND)
        _draw_curves(errors, plan, lambda throw: plan.errors[(throw,)])
        _draw_curves(fluxes, plan, plan.target.flux_kept)
        for throw, own, colour, marker, label in marks:
            style = {
                "color": colour,
                "marker": marker,
                "markersize": 15 if marker == "*" else 7,
                "clip_on": False,
            }
            errors.plot(
                throw.angle % 180, plan.errors[own], linestyle="", label=_legend(label, throw, own), **style
            )
            fluxes.plot(throw.angle % 180, plan.target.flux_kept(throw), **style)
        errors.set(title="Forecast error of the reconstruction", ylim=(0, None))
        errors.set_ylabel(_with_unit("rms", unit), parse_math=False)
        errors.legend(**_LEGEND)
        fluxes.axhline(1, color="0.8", linewidth=0.8, zorder=0)
        fluxes.set(title="Flux that survives chopping", ylabel="on the frame, over that on the map")


def _legend(label: str, throw: Throw, own: Throws) -> str:
    return f"{label} set: {throw}" if len(own) > 1 else f"{label}: {throw}"


def _with_unit(label: str, unit: str) -> str:
    return f"{label} ({unit})" if unit else label


def _draw_map(axes: Any, plan: Plan, unit: str) -> None:
    """Draw the map with the frame and the target. North is up and east is left, however the map lies."""
    from matplotlib import colormaps
    from matplotlib.colors import AsinhNorm
    from matplotlib.patches import Circle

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
    for factor in 1, *USUAL_ANNULUS:
        style = (
            {"label": "target and annulus", "linewidth": 2}
            if factor == 1
            else {"linewidth": 0.9, "linestyle": "--"}
        )
        axes.add_patch(Circle((0, 0), factor * setup.radius, fill=False, color="#e6b800", **style))
    if not known.all():
        axes.fill([], [], color=colours.get_bad(), label="not on the map")
    place = chart.target.to_string("hmsdms", precision=1, sep=":")
    axes.set_title(f"{printable(Path(chart.name).name)}\n{place} (ICRS)", parse_math=False)
    axes.set(
        xlabel="east of the target (″)",
        ylabel="north of the target (″)",
        xlim=(span, -span),
        ylim=(-span, span),
    )


def _draw_field(axes: Any, plan: Plan, middle: tuple[float, float], **style: Any) -> None:
    from matplotlib.patches import Rectangle

    width, height = plan.setup.field
    axes.add_patch(
        Rectangle((middle[0] - width / 2, middle[1] - height / 2), width, height, fill=False, **style)
    )


def _draw_beams(axes: Any, plan: Plan, throw: Throw, colour: str, label: str) -> None:
    """Outline the sky that a throw subtracts from the target, and that which it subtracts from the frame."""
    from matplotlib.patches import Circle

    east, north = throw.offset
    axes.plot([-east, east], [-north, north], color=colour, linewidth=1, label=label)
    for middle in (east, north), (-east, -north):
        axes.add_patch(Circle(middle, plan.setup.radius, fill=False, color=colour, linewidth=1.5))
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
