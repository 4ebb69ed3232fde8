"""The entry point of photometry, which names the given images and measures them into one catalogue."""

from __future__ import annotations

import tempfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from astropy.table import Table

from ..core.paths import input_path, input_stem
from ..core.problems import Problem
from ..options.apertures import Annulus
from .extras import Extras
from .maps import Maps, open_maps
from .plot import Picture
from .positions import Positions
from .run import Source, Warn, measure

if TYPE_CHECKING:
    from .outlines import Outlines


class SurveySky(NamedTuple):
    """The sky of one finished field of a survey."""

    name: str
    path: Path
    flaws: Sequence[Problem]
    """The warnings that the survey found in the finished sky. Skies of releases up to 0.4 lack them."""


def make_catalogue(
    images: Sequence[Path | SurveySky | Source],
    apertures: Annulus,
    targets: Positions | Outlines | None,
    warn: Warn,
    extras: Extras,
    picture: Picture | None,
) -> Table:
    """Measure the `images`, each of which is a file, the sky of a survey's field or an image in memory."""
    stems = Counter(input_stem(image) for image in images if isinstance(image, Path))
    with tempfile.TemporaryDirectory(prefix="chopnod-") as folder:
        scratch = Path(folder)
        sources = []
        for image in images:
            if isinstance(image, Path):
                name = input_stem(image) if stems[input_stem(image)] == 1 else str(image)
                sources.append(Source(name, partial(open_maps, image, scratch), image))
            elif isinstance(image, SurveySky):
                opener = partial(_open_survey_sky, image, scratch)
                sources.append(Source(image.name, opener, image.path, of_survey=True))
            else:
                sources.append(image)
        return measure(sources, apertures, targets, warn, extras, scratch, picture)


def files_read(sources: Sequence[Path]) -> list[Path]:
    """List what no output may replace. A catalogue may go into a survey's folder, but not over a sky."""
    return [path for source in sources for path in list(source.glob("*_sky.fits")) or [input_path(source)]]


def _open_survey_sky(sky: SurveySky, scratch: Path, **choice: Any) -> Maps:
    maps = open_maps(sky.path, scratch, **choice)
    stored = {problem.code for problem in maps.problems}
    return replace(maps, problems=[*maps.problems, *(flaw for flaw in sky.flaws if flaw.code not in stored)])
