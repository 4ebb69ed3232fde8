"""A catalogue's picture: apertures on the images, curves of growth, and fluxes against wavelength."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from astropy.table import Table

from ..core.box import Box
from ..core.errors import usage_error
from ..core.frame import Array
from ..core.log import printable
from ..imaging.sample import preview
from ..io.files import check_output
from .fluxes.field import Field
from .fluxes.flags import Flag
from .targets.circles import Circles, Masks

if TYPE_CHECKING:
    from .targets.outlines import Outline

MOST_PANELS = 9
"""The most images that are drawn."""
_OUTLINED, _CURVES = 50, 8
"""The most sources that are outlined on an image, and that get a curve. The brightest are taken."""
_SIDE = 800
"""The most pixels that a side of an image has in the picture."""
_COLUMNS = 3


class Panel(NamedTuple):
    """What the picture needs of one image."""

    title: str
    image: Array
    box: Box
    sources: list[tuple[Any, Masks]]
    """Each outlined source's row of the catalogue, with the masks of its apertures."""


@dataclass
class Picture:
    """The plot of a catalogue."""

    panels: Sequence[Panel | None] = ()
    """The panel of each image, which only the first `MOST_PANELS` have."""

    def save(self, path: Path, table: Table, curves: Table) -> None:
        """Draw a catalogue. `curves` has its rows at all radii, of which `table` may keep the chosen ones."""
        from ..pipeline.plot import figure

        table, curves = (each[each["flag"] != Flag.OUTSIDE] for each in (table, curves))
        numbers = {name: number for number, name in enumerate(_brightest(table)["name"][:_CURVES], 1)}
        graphs = [(_growth, curves)] if "profile" in curves.colnames else []
        if table["wavelength"].count():
            graphs.append((_spectra, table))
        # The graphs' legends explain the numbers.
        labels = {name: printable(str(number if graphs else name)) for name, number in numbers.items()}
        panels = list(filter(None, self.panels))
        count = len(panels) + len(graphs)
        columns = 2 if count == 4 else min(count, _COLUMNS)
        with figure(path, math.ceil(count / columns), columns, (5.0, 4.6)) as grid:
            if len(self.panels) > MOST_PANELS:
                grid[0, 0].figure.suptitle(f"The first {MOST_PANELS} of {len(self.panels)} images")
            places = iter(grid.flat)
            for panel, axes in zip(panels, places, strict=False):
                _draw(axes, panel, labels)
            for (graph, rows), axes in zip(graphs, places, strict=False):
                graph(axes, rows, numbers)
                unit = "each row's own unit" if "flux_unit" in table.colnames else table["flux"].unit
                axes.set_ylabel(f"flux ({unit})" if unit else "flux", parse_math=False)
                for text in axes.legend(fontsize=7).get_texts() if numbers else ():
                    text.set_parse_math(False)
            for axes in places:
                axes.set_axis_off()


def panel_of(name: str, field: Field, table: Table, apertures: Circles | list[Outline]) -> Panel:
    """Return a small copy of an image, with the masks of its brightest circles or regions."""
    box = field.maps.box
    radii = apertures.radii.shape[1] if isinstance(apertures, Circles) else 1
    rows = np.argsort(-np.array(table["flux"]), kind="stable")
    rows = rows[table["flag"][rows] != Flag.OUTSIDE]
    rows = rows[np.sort(np.unique(rows // radii, return_index=True)[1])]
    sources = []
    for row in rows[:_OUTLINED]:
        masks: Masks | None
        if isinstance(apertures, Circles):
            masks = next(apertures.chosen(np.array([row // radii])).batches(box)[0])
        else:
            masks = apertures[row].masks(box)
        if masks:
            sources.append((dict(table[row]), masks))
    wavelength = field.band.wavelength
    title = printable(name) + ("" if math.isnan(wavelength) else f", {wavelength:g} µm")
    if len(rows) > _OUTLINED:
        title += f"\n{_OUTLINED} of {len(rows)} sources outlined"
    return Panel(title, preview(field.maps.measured, _SIDE), box, sources)


def check_picture(path: Path, inputs: Iterable[Path], *, overwrite: bool) -> None:
    # Else `--plot a.fits b.fits` would take an image for the picture's name.
    if path.suffix.lower() != ".png":
        raise usage_error(f"{path}: the name for --plot must end in .png")
    check_output(path, inputs, overwrite=overwrite)


def _brightest(table: Table) -> Table:
    """Return the brightest row of each source, from the brightest down."""
    ordered = table[np.argsort(-np.array(table["flux"]), kind="stable")]
    return ordered[np.sort(np.unique(ordered["name"], return_index=True)[1])]


def _draw(axes: Any, panel: Panel, labels: dict[str, str]) -> None:
    from ..pipeline.plot import show

    _, bottom, _, right = panel.box
    level = np.nanmedian(panel.image) if np.isfinite(panel.image).any() else 0
    show(axes, panel.image - level, panel.title).set_extent((-0.5, right - 0.5, -0.5, bottom - 0.5))
    for row, masks in panel.sources:
        colour = "white" if row["flag"] else "cyan"
        for inside in masks.inside[0]:
            _outline(axes, masks.window(0), inside, colors=colour, linewidths=0.8)
        if masks.background is not None:
            _outline(axes, masks.window(0), masks.background[0], colors="0.7", linewidths=0.4)
        label = labels.get(row["name"])
        if label:
            place = row["x"], row["y"] + 1.2 * row["radius"]
            axes.text(*place, label, color="lime", ha="center", clip_on=True, parse_math=False)
    axes.set(xlim=(-0.5, right - 0.5), ylim=(-0.5, bottom - 0.5))


def _outline(axes: Any, box: Box, cover: Array, **style: Any) -> None:
    if cover.size and cover.max() > 0:
        top, bottom, left, right = box.grown((1, 1))
        axes.contour(
            range(left, right), range(top, bottom), np.pad(cover * 1.0, 1), [cover.max() / 2], **style
        )


def _growth(axes: Any, table: Table, numbers: dict[str, int]) -> None:
    on_sky = "radius_arcsec" in table.colnames and not np.ma.is_masked(table["radius_arcsec"])
    radius = "radius_arcsec" if on_sky else "radius"
    for name, number in numbers.items():
        colour = f"C{number - 1}"
        label = printable(f"{number}: {name}")
        rows = table[table["name"] == name]
        for k, curve in enumerate(rows.group_by("field").groups if "field" in rows.colnames else [rows]):
            values = (np.array(curve[column]) for column in (radius, "flux", "flux_error"))
            axes.errorbar(*values, fmt=".-", color=colour, label=None if k else label)
    axes.set(title="Curves of growth", xlabel=f"radius ({'arcsec' if on_sky else 'pixels'})")


def _spectra(axes: Any, table: Table, numbers: dict[str, int]) -> None:
    """Draw the fluxes in the largest aperture. Triangles are upper limits, and open symbols are flagged."""
    from matplotlib.ticker import LogFormatter

    key = np.char.add(table["name"], table["field"] if "field" in table.colnames else "")
    largest = table[np.append(key[1:] != key[:-1], True)] if "profile" in table.colnames else table
    title = "Spectral energy distributions"
    unknown = largest["wavelength"].mask
    if unknown.any():
        names = list(dict.fromkeys(largest["field"][unknown]))
        which = printable(names[0]) if len(names) == 1 else f"{len(names)} images"
        title += f"\nwithout {which}, for lack of a wavelength"
    largest = largest[~unknown]
    for name, number in numbers.items():
        colour = f"C{number - 1}"
        label = printable(f"{number}: {name}")
        rows = largest[largest["name"] == name]
        rows.sort("wavelength")
        limits, seen = rows[~rows["upper_limit"].mask], rows[rows["upper_limit"].mask & (rows["flux"] > 0)]
        wavelength, flux, flagged = np.array(seen["wavelength"]), np.array(seen["flux"]), seen["flag"] > 0
        errors = np.hypot(np.array(seen["flux_error"]), np.array(seen["calibration_error"].filled(0)))
        axes.errorbar(wavelength, flux, errors, fmt="o-", color=colour, linewidth=0.8, label=label)
        axes.plot(wavelength[flagged], flux[flagged], "o", color="white", markersize=3.5, zorder=3)
        axes.plot(np.array(limits["wavelength"]), np.array(limits["upper_limit"]), "v", color=colour)
    axes.set_title(title, parse_math=False)
    axes.set_xlabel("wavelength (µm)")
    if axes.dataLim.x1 > 0:
        axes.set(xscale="log", yscale="log")
        for axis in axes.xaxis, axes.yaxis:
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(LogFormatter(minor_thresholds=(1.5, 0.4)))
