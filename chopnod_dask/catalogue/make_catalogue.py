"""The entry point of photometry, which has the given images measured and makes one table of them."""

from __future__ import annotations

import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from astropy.table import Table

from ..core.errors import InputError, usage_error
from ..core.paths import input_path, input_stem
from ..core.problems import Problem
from ..io.files import inode_key, size_and_mtime
from ..options.apertures import Annulus, Apertures
from ..options.photometry import ByImage, ImageOptions
from ..options.psf import PsfOptions
from .fluxes.matching import merged
from .image_options import for_each
from .images.maps import Maps, open_maps
from .per_image import (
    FieldOpener,
    Findings,
    LazyImage,
    Measured,
    PsfRequest,
    Request,
    find_on,
    measure_on,
    no_psf_note,
)
from .stored import StoredResult
from .table.plot import MOST_PANELS, Picture
from .table.stacking import stacked
from .targets.positions import Positions
from .workers import PerProcess, Workers

if TYPE_CHECKING:
    from .fluxes.standard import Standard
    from .targets.outlines import Outlines

Warn = Callable[[Problem], object]
"""A function that is given each warning and note."""
_MOST_NAMED = 3
"""The number of images with one kind of warning above which they share one line."""


class SurveySky(NamedTuple):
    """The sky of one finished field of a survey."""

    name: str
    path: Path
    flaws: Sequence[Problem]
    """The warnings that the survey found in the finished sky. Skies of releases up to 0.4 lack them."""
    store: Path | None = None
    """The start of the names of the files that keep its sources and its table, if they are to be kept."""


def make_catalogue(
    images: Sequence[Path | SurveySky | LazyImage],
    annulus: Annulus,
    targets: Positions | Outlines | None,
    warn: Warn,
    options: ImageOptions,
    picture: Picture | None,
    workers: Workers | None = None,
) -> Table:
    """Return rows by image, then by target, then by radius. Without targets, the sources are found.

    Each image is a file, the sky of a survey's field or an image in memory. `annulus` must be `Apertures`,
    except for regions and for positions that have their own radii. `options` must have been `checked`.
    The default `workers` are the threads of this process.
    """
    workers = workers or Workers()
    if options.standard and not (targets is None or isinstance(targets, Positions) or options.standard_flux):
        raise usage_error("regions get no aperture correction, so --standard needs --standard-flux")
    stars = [
        LazyImage(input_stem(path), _file_opener(_open_standard, path), path) for path in options.standard
    ]
    openers = _openers([*_named(images), *stars], len(images), options)
    openers, stars_openers = openers[: len(images)], openers[len(images) :]
    problems = list(targets.problems if targets else ())
    with workers.session():
        standards = None
        if stars:
            standards = workers.per_process(partial(_standards, stars_openers, options.standard_flux))
            problems += [problem for star in standards.get() for problem in star.field.maps.problems]
        psfs = _psf_requests(openers, options.star, standards.get() if standards else (), problems.append)
        # Only the plain catalogue of a survey is kept, so that `_stored` covers all that it depends on.
        is_plain = targets is None and picture is None and options == ImageOptions(star=options.star)
        stored = [_stored(image, annulus, options.star) if is_plain else None for image in images]
        if targets is None:
            assert isinstance(annulus, Apertures)
            findings = _find(openers, annulus, psfs, stored, workers)
            problems += [problem for each in findings for problem in each.problems]
            wanted: list[Any] = _sources_to_measure(openers, findings)
        else:
            wanted = [(targets, None)] * len(images)
        results = _measure(openers, annulus, wanted, standards, psfs, picture is not None, stored, workers)
    for opener, result in zip(openers, results, strict=True):
        problems += result.problems
        if picture:
            picture.add(opener.image.name, result.file, result.wavelength, result.panel)
    table, differences = stacked([result.table for result in results], annulus)
    for problem in _summarised([*problems, *differences, *(picture.problems() if picture else ())]):
        warn(problem)
    return table


def files_read(paths: Sequence[Path]) -> list[Path]:
    """List what no output may replace. A catalogue may go into a survey's folder, but not over a sky."""
    return [path for given in paths for path in list(given.glob("*_sky.fits")) or [input_path(given)]]


def _named(images: Sequence[Path | SurveySky | LazyImage]) -> list[LazyImage]:
    """Give each image its name in the catalogue, which for a file is its stem unless another shares that."""
    stems = Counter(input_stem(image) for image in images if isinstance(image, Path))
    named = []
    for image in images:
        if isinstance(image, Path):
            name = input_stem(image) if stems[input_stem(image)] == 1 else str(image)
            named.append(LazyImage(name, _file_opener(open_maps, image), image))
        elif isinstance(image, SurveySky):
            opener = _file_opener(partial(_open_survey_sky, image.flaws), image.path)
            named.append(LazyImage(image.name, opener, image.path, of_survey=True))
        else:
            named.append(image)
    return named


def _file_opener(open_file: Callable[..., Maps], path: Path) -> Callable[..., Maps]:
    return partial(_open_from, open_file, path, None if path.is_absolute() else Path.cwd())


def _open_from(open_file: Callable[..., Maps], path: Path, folder: Path | None, **choice: Any) -> Maps:
    """Open a file that was named in `folder`. It keeps the name as typed, unless we run elsewhere."""
    return open_file(path if folder is None or folder == Path.cwd() else folder / path, **choice)


def _open_survey_sky(flaws: Sequence[Problem], path: Path, **choice: Any) -> Maps:
    maps = open_maps(path, **choice)
    stored = {problem.code for problem in maps.problems}
    return replace(maps, problems=[*maps.problems, *(flaw for flaw in flaws if flaw.code not in stored)])


def _open_standard(path: Path, **choice: Any) -> Maps:
    from .fluxes.standard import open_standard  # It loads all that reconstructs.

    return open_standard(path, **choice)


def _openers(images: Sequence[LazyImage], count: int, options: ImageOptions) -> list[FieldOpener]:
    """Give each image what the user has said about it. Those after the first `count` are standard stars."""
    names = [image.names for image in images]

    def one_for_all(given: ByImage) -> ByImage:
        if isinstance(given, Mapping) or len(given) != 1:
            return given
        return dict.fromkeys((image.name for image in images), given[0])

    planes = for_each("--plane", one_for_all(options.plane), names, count)
    shares = for_each("--calibration-error", one_for_all(options.calibration_error), names, count)
    wavelengths = for_each("--wavelength", options.wavelength, names, count)
    units = for_each("--unit", options.unit, names, count)
    return [
        FieldOpener(image, options.hdu, *own)
        for image, *own in zip(images, planes, wavelengths, units, shares, strict=True)
    ]


def _standards(openers: Sequence[FieldOpener], fluxes: Sequence[float], scratch: Path) -> list[Standard]:
    from .fluxes.standard import measure_standard

    fields = [opener(scratch / str(number)) for number, opener in enumerate(openers)]
    return [measure_standard(field, flux) for field, flux in zip_longest(fields, fluxes)]


def _psf_requests(
    openers: Sequence[FieldOpener], options: PsfOptions, standards: Sequence[Standard], warn: Warn
) -> Sequence[PsfRequest | None]:
    """Cut out the stars that give the PSF, which are the standards unless the options give others."""
    if not (options.is_given or standards):
        if options.psf_error is not None:
            raise usage_error("--psf-error needs a PSF; give --psf too")
        return [None] * len(openers)
    from .psf.choice import PsfChoice  # It loads SciPy.

    # The user does not choose the order of a survey's fields, so those take their stars by band.
    count = 1 if any(opener.image.of_survey for opener in openers) else len(openers)
    # The standards' own warnings are given with their calibration.
    maps = [replace(standard.field.maps, problems=()) for standard in standards]
    with tempfile.TemporaryDirectory(prefix="chopnod-") as scratch:
        try:
            choice = PsfChoice.open(options, count, Path(scratch), maps)
        except InputError as error:
            if options.is_given:
                raise
            warn(no_psf_note(error))
            return [None] * len(openers)
    if not options.is_given:
        pairs = zip(choice.stars, standards, strict=True)
        choice = replace(choice, stars=[star._replace(band=standard.field.band) for star, standard in pairs])
    return [PsfRequest(choice, k, opener.wavelength, options.is_given) for k, opener in enumerate(openers)]


def _stored(image: object, annulus: Annulus, psf: PsfOptions) -> StoredResult | None:
    """Return the file for the sources of a survey's field, if they are to be kept."""
    if not (isinstance(image, SurveySky) and image.store):
        return None
    files = [
        [str(path), size_and_mtime(path), inode_key(path)] for path in (image.path, *map(input_path, psf.psf))
    ]
    flaws = [flaw.as_json() for flaw in image.flaws]
    return StoredResult.of(
        Path(f"{image.store}.sources.json"), image.name, files, flaws, repr((annulus, psf))
    )


def _on_fields(
    stage: str,
    openers: Sequence[FieldOpener],
    functions: Sequence[Callable[..., Any]],
    stored: Sequence[StoredResult | None],
    workers: Workers,
) -> list[Any]:
    """Return each function's result on its image, from its file if that is up to date."""
    results = [file.read() if file else None for file in stored]
    calls = [
        (opener, partial(file.make, function) if file else function)
        for opener, function, file, result in zip(openers, functions, stored, results, strict=True)
        if result is None
    ]
    made = iter(workers.on_fields(stage, calls))
    return [next(made) if result is None else result for result in results]


def _find(
    openers: Sequence[FieldOpener],
    apertures: Apertures,
    psfs: Sequence[PsfRequest | None],
    stored: Sequence[StoredResult | None],
    workers: Workers,
) -> list[Findings]:
    functions = [
        partial(find_on, apertures, len(openers) > 1 and not each.image.of_survey, psf)
        for each, psf in zip(openers, psfs, strict=True)
    ]
    return _on_fields("finding sources", openers, functions, stored, workers)


def _sources_to_measure(
    openers: Sequence[FieldOpener], findings: Sequence[Findings]
) -> list[tuple[Any, Any]]:
    """Return for each image the sources of all that have a WCS, or else its own, and what was found on it."""
    everywhere = merged(each.on_sky for each in findings if each.on_sky)
    wanted = []
    for opener, (found, on_sky, _) in zip(openers, findings, strict=True):
        if on_sky is None:
            prefix = f"{opener.image.name}-" if len(openers) > 1 else ""
            positions = Positions(found.x, found.y, False, [f"{prefix}{k + 1}" for k in range(len(found.x))])
        else:
            positions = on_sky.footprint.near(everywhere) if opener.image.of_survey else everywhere
        wanted.append((positions, found))
    return wanted


def _measure(
    openers: Sequence[FieldOpener],
    annulus: Annulus,
    wanted: Sequence[tuple[Any, Any]],
    standards: PerProcess[list[Standard]] | None,
    psfs: Sequence[PsfRequest | None],
    has_picture: bool,
    stored_sources: Sequence[StoredResult | None],
    workers: Workers,
) -> list[Measured]:
    """Measure each image's targets, which `wanted` pairs with the sources that were found on it."""
    functions = []
    stored: list[StoredResult | None] = []
    for number, (opener, (targets, found), sources) in enumerate(
        zip(openers, wanted, stored_sources, strict=True)
    ):
        is_named = opener.image.of_survey or len(openers) > 1
        is_drawn = has_picture and number < MOST_PANELS
        request = Request(opener.image, annulus, targets, found, standards, psfs[number], is_named, is_drawn)
        functions.append(partial(measure_on, request))
        if sources is None:
            stored.append(None)
            continue
        # A new neighbour or another band may add sources to an unchanged field.
        places = [each.tolist() for each in (targets.labels, targets.first, targets.second)]
        path = sources.path.with_suffix("").with_suffix(".table.json")
        stored.append(StoredResult.of(path, sources.identity, places))
    return _on_fields("measuring", openers, functions, stored, workers)


def _summarised(problems: Iterable[Problem]) -> Iterator[Problem]:
    """Yield the problems kind by kind. Of a kind that is frequent, the first stands for all."""
    kinds: dict[tuple[str, str], list[Problem]] = defaultdict(list)
    # The warnings about a star come with each image that it serves.
    for problem in {(each.code, each.file, each.cause): each for each in problems}.values():
        kinds[problem.code, problem.gravity].append(problem)
    for first, *others in kinds.values():
        if len(others) < _MOST_NAMED:
            yield from (first, *others)
            continue
        files = list(dict.fromkeys(Path(each.file).name for each in others if each.file != first.file))
        where = ", ".join(files[:_MOST_NAMED]) or "this image"
        if len(files) > _MOST_NAMED:
            where += f" and {len(files) - _MOST_NAMED} others"
        yield replace(first, cause=f"{first.cause} ({len(others)} more of the kind {first.code}, in {where})")
