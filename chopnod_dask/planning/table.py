"""A plan as the table that users get."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from ..io.units import astropy_unit
from ..version import __version__
from .run import Plan

FORMAT = 1
"""The version of the table's layout, which is stored as CNFORMAT."""


def plan_table(plan: Plan) -> Table:
    """Return a table with a row for each throw of each set, the best set first."""
    chart = plan.cutout.chart
    named = plan.named
    flux_kept = cache(plan.target.flux_kept)
    rows = [(rank, each, throw) for rank, each in enumerate(plan.ranking, 1) for throw in each]
    ranks, sets, throws = zip(*rows, strict=True)
    lengths, angles = np.array(throws, float).T
    dx, dy = np.transpose([chart.in_pixels(throw.offset) for throw in throws])
    table = Table(meta=_keywords(plan))

    def add(name: str, values: Any, description: str, unit: Any = None) -> None:
        kind = MaskedColumn if name in ("flux_kept", "error") else Column
        values = np.ma.masked_invalid(values) if kind is MaskedColumn else values
        table[name] = kind(values, description=description, unit=unit)

    add("rank", ranks, "of the set, from 1 for the least error")
    add("throw_arcsec", lengths, "from the positive beam to each negative one", "arcsec")
    add("position_angle", angles, "east of north, in ICRS", "deg")
    add("dx", dx, "the throw along the map's first axis", "pix")
    add("dy", dy, "the throw along the map's second axis", "pix")
    add(
        "flux_kept",
        np.round([flux_kept(throw) for throw in throws], 4),
        "in the aperture on f/2, over that on the map",
    )
    add(
        "error",
        [float(f"{plan.errors[each]:.4g}") for each in sets],
        "rms of the set's reconstruction out to the annulus; empty if a beam is off the map",
        astropy_unit(chart.image.unit) if chart.image.unit else None,
    )
    add(
        "on_map",
        np.round([plan.target.on_map(throw) for throw in throws], 3),
        "share of the worse beam that the map shows",
    )
    add("named", [each == named for each in sets], "whether the user named this set")
    form = plan.options.camera.form if plan.options.camera else None
    if form:
        add("form_throw", lengths, form.throw, "arcsec")
        add("form_angle", form.sign * angles % 360 + 0.0, form.angle, "deg")
    return table


def _keywords(plan: Plan) -> dict[str, Any]:
    """Return the table's metadata, in which lengths are in arcseconds."""
    chart, setup, camera = plan.cutout.chart, plan.setup, plan.options.camera
    numbers = {
        "RA": chart.target.ra.deg,
        "DEC": chart.target.dec.deg,
        "RADIUS": setup.radius,
        "MAXTHROW": plan.options.longest,
        "FIELD_EW": setup.field[0],
        "FIELD_NS": setup.field[1],
        "PIXEL": setup.pixel,
        "NOISE": plan.noise,
    }
    return {
        "CNFORMAT": FORMAT,
        "CREATOR": f"chopnod_dask {__version__}",
        "MAP": chart.name,
        **{key: float(f"{value:.9g}") for key, value in numbers.items() if value is not None},
        **({"INSTRUME": camera.name, "SOURCES": camera.sources} if camera else {}),
    }
