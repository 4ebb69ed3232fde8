"""Making a plan: from a map and a target to a ranking of throws, with its warnings and its table."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from ..catalogue.targets.positions import positions_in
from ..core.errors import InputError, usage_error
from ..core.problems import Gravity, Problem, doubtful
from ..io.images import Image
from ..io.units import astropy_unit
from ..kernels.filters import TAPS
from ..options.planning import PlanOptions
from ..version import __version__
from .chart import ENOUGH, Chart, Cutout, Setup, TargetAperture
from .forecast import Forecast
from .search import ANGLES, Search, Throw, Throws, trial_lengths

FORMAT = 1
"""The version of the table's layout, which is stored as CNFORMAT."""
_USUAL_NOISE = 0.01
"""The noise that is assumed where none is given, as a share of the target's peak."""
_FEW_PIXELS = 3
"""The number of pixels across a target or a throw below which it is hardly resolved."""
_MANY_ZEROS = 0.1
"""The share of zeros in a negative beam from which they may be missing data."""


@dataclass(frozen=True)
class Plan:
    """The throws that were tried for one target, with their forecast errors."""

    options: PlanOptions
    setup: Setup
    cutout: Cutout
    target: TargetAperture
    noise: float
    """The noise of a frame's pixel, in the map's unit."""
    coverage: float
    """The share that the map shows of the sky within a throw of the frame."""
    lengths: list[float]
    """The lengths, in arcseconds, that were tried at every angle."""
    errors: dict[Throws, float]
    """The error of each set that was tried, of any size, or NaN where a beam is off the map."""

    @property
    def ranking(self) -> list[Throws]:
        """The sets of the size asked for, best first. Those off the map come last, the least off first."""

        def place(throws: Throws) -> tuple[bool, float]:
            unknown = math.isnan(self.errors[throws])
            return unknown, -min(map(self.target.on_map, throws)) if unknown else self.errors[throws]

        return sorted((each for each in self.errors if len(each) == self.options.count), key=place)

    @property
    def named(self) -> Throws | None:
        """The set of throws that the user named, if any."""
        return next((each for each in self.errors if sorted(each) == sorted(self.options.named)), None)

    @property
    def typical_error(self) -> float:
        """The median error of single throws at all angles, or NaN if none was tried."""
        errors = [self.errors[(Throw(length, angle),)] for length in self.lengths for angle in ANGLES]
        known = [error for error in errors if not math.isnan(error)]
        return float(np.median(known)) if known else math.nan


def sky_place(given: Any) -> SkyCoord:
    """Return the place in ICRS, from a SkyCoord, or from RA and Dec as degrees, angles or text."""
    if isinstance(given, SkyCoord) and given.size == 1:
        icrs = given.reshape(()).icrs
        return SkyCoord(icrs.ra, icrs.dec)  # Without its distance and its motion.
    try:
        ra, dec = given
        cells = [[str(each.to_value("deg") if hasattr(each, "unit") else each).strip()] for each in (ra, dec)]
    except (TypeError, ValueError):
        raise usage_error(f"--target must be one place, as RA and Dec, not {given!r:.80}") from None
    place = positions_in(Table(cells, names=["ra", "dec"]), "--target")
    return SkyCoord(place.first[0], place.second[0], unit="deg")


def plan_observation(image: Image, place: SkyCoord, options: PlanOptions) -> Plan:
    """Forecast the error of the throws that the options allow or name, for a target on this map."""
    chart = Chart(image, place)
    setup = Setup.of(options, chart)
    cutout = chart.cut_out(setup.span + max(TAPS * chart.pixel, 2 * setup.cell))
    target = TargetAperture(cutout, setup.radius)
    noise = options.noise or _USUAL_NOISE * target.peak
    if not noise:
        cause = "is flat around the target, which suggests no noise"
        raise InputError(cause, "give --noise", code="no-noise", file=image.name)
    forecast = Forecast(cutout, setup, noise)
    on_map = cache(target.on_map)
    search = Search(lambda throws: forecast.error(throws) if min(map(on_map, throws)) >= ENOUGH else math.nan)
    lengths = trial_lengths(setup.radius, options.longest) if options.longest else []
    if options.named:
        search.error(Throw(*each) for each in options.named)
    search.explore(lengths, options.count)
    plan = Plan(options, setup, cutout, target, noise, forecast.coverage, lengths, search.errors)
    if not plan.ranking or math.isnan(plan.errors[plan.ranking[0]]):
        cause = "too few of the throws have their beams on the map"
        remedy = f"it should have no holes out to {setup.span:.3g}″ from the target"
        raise InputError(cause, remedy, code="map-misses-field", file=image.name)
    return plan


def plan_warnings(plan: Plan) -> Iterator[Problem]:
    """Yield what the user should know before trusting the plan."""
    options, setup, target = plan.options, plan.setup, plan.target
    chart = plan.cutout.chart
    name = chart.name
    best = plan.ranking[0]
    yield from (each.about(name) for each in chart.image.problems if each.gravity is not Gravity.NOTE)
    unknown = {each for each, error in plan.errors.items() if math.isnan(error)}
    if plan.named in unknown:
        cause = "a beam of the named throws is off the map or in a hole, so their error is unknown"
        yield doubtful("named-throw-off-map", cause, file=name)
    count = len(unknown - {plan.named})
    if count:
        cause = f"{count} of the throws tried put a beam off the map or in a hole and were not scored"
        yield doubtful(
            "throws-off-map", cause, "a larger map might show a better one", file=name, count=count
        )
    elif plan.coverage < ENOUGH:
        yield doubtful(
            "map-too-small",
            f"lacks {1 - plan.coverage:.0%} of the sky that the frame's beams can see, so the errors "
            "are those of a smaller frame",
            f"it should reach {setup.span:.3g}″ from the target",
            file=name,
            coverage=float(plan.coverage),
        )
    if target.known < ENOUGH:
        cause = f"{1 - target.known:.0%} of the target is missing, so flux_kept is rough"
        yield doubtful("target-incomplete", cause, file=name, known=target.known)
    if not target.flux > 0:
        cause = "shows no flux at the target above its annulus, so flux_kept means little"
        yield doubtful("target-unseen", cause, file=name)
    if max(map(target.zeros_in_beams, best)) > _MANY_ZEROS:
        cause = "shows no noise, so the zeros in the best beams count as clean sky"
        yield doubtful("zeros-as-sky", cause, "if they are missing data, make them NaN", file=name)
    pixel = max(chart.pixel, setup.cell)
    if min(2 * setup.radius, *(throw.length for throw in best)) < _FEW_PIXELS * pixel:
        coarser = "the map's pixels" if chart.pixel >= setup.cell else "the cells of the forecast"
        cause = f"{coarser}, of {pixel:.3g}″, hardly resolve the target or the throw, so the ranking is rough"
        yield doubtful("map-too-coarse", cause, file=name, arcsec=float(pixel))
    if options.limit and setup.reach > options.limit:
        cause = f"a named throw is longer than the {options.limit:g}″ allowed"
        yield doubtful("throw-too-long", cause, arcsec=float(options.limit))
    camera = options.camera
    if camera and camera.sharp_throw and max(throw.length for throw in best) > camera.sharp_throw:
        cause = f"coma blurs {camera.name}'s images beyond a throw of {camera.sharp_throw:g}″"
        remedy = "the ranking leaves that out, so consider a shorter one"
        yield doubtful("throw-blurs", cause, remedy, arcsec=float(camera.sharp_throw))
    if camera and camera.form is None:
        cause = f"we know of no source for how {camera.name}'s form counts the throw and its angle"
        yield doubtful("form-unconfirmed", cause, "look it up", camera=camera.name)
    elif camera and camera.form and camera.form.caveat:
        yield doubtful("form-unconfirmed", f"{camera.name}: {camera.form.caveat}", camera=camera.name)


def plan_table(plan: Plan) -> Table:
    """Return a table with a row for each throw of each set, the best set first."""
    chart = plan.cutout.chart
    named = plan.named
    flux_kept = cache(plan.target.flux_kept)
    rows = [(rank, each, throw) for rank, each in enumerate(plan.ranking, 1) for throw in each]
    ranks, sets, throws = zip(*rows, strict=True)
    lengths, angles = np.array(throws, float).T
    dx, dy = np.transpose([chart.in_pixels(throw.offset) for throw in throws])
    kept = np.ma.masked_invalid(np.round([flux_kept(throw) for throw in throws], 4))
    errors = np.ma.masked_invalid([float(f"{plan.errors[each]:.4g}") for each in sets])
    on_map = np.round([plan.target.on_map(throw) for throw in throws], 3)
    of_error = "rms of the set's reconstruction out to the annulus; empty if a beam is off the map"
    # Each column has its name, its values, its unit and its description.
    columns = [
        ("rank", ranks, None, "of the set, from 1 for the least error"),
        ("throw_arcsec", lengths, "arcsec", "from the positive beam to each negative one"),
        ("position_angle", angles, "deg", "east of north, in ICRS"),
        ("dx", dx, "pix", "the throw along the map's first axis"),
        ("dy", dy, "pix", "the throw along the map's second axis"),
        ("flux_kept", kept, None, "in the aperture on f/2, over that on the map"),
        ("error", errors, astropy_unit(chart.image.unit) if chart.image.unit else None, of_error),
        ("on_map", on_map, None, "share of the worse beam that the map shows"),
        ("named", [each == named for each in sets], None, "whether the user named this set"),
    ]
    form = plan.options.camera.form if plan.options.camera else None
    if form:
        columns.append(("form_throw", lengths, "arcsec", form.throw))
        columns.append(("form_angle", form.sign * angles % 360 + 0.0, "deg", form.angle))
    names, values, units, descriptions = map(list, zip(*columns, strict=True))
    return Table(values, names=names, units=units, descriptions=descriptions, meta=_keywords(plan))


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
