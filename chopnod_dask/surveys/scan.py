"""Finding the fields of a survey, in a folder of frames or in a manifest."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from ..core.errors import InputError, reading, usage_error
from ..core.paths import FRAME_SUFFIXES, check_local, input_stem
from ..core.problems import Problem
from ..io.bands import band_groups, band_of
from ..io.images import read_keywords
from .field import Options, SurveyField
from .manifest import read_manifest


def find_fields(
    source: Path, options: Options, group_by: Sequence[str], warn: Callable[[Problem], object]
) -> list[SurveyField]:
    """Return the fields of a folder or a manifest.

    Each entry of `group_by` is a header keyword, or several with commas between them.
    """
    check_local(source)
    keywords = [word.strip() for entry in group_by for word in entry.split(",")]
    with reading(source):
        if not source.exists():
            raise InputError("no such folder or manifest", code="unreadable-file", file=source)
    if source.name.lower().endswith(FRAME_SUFFIXES):
        raise usage_error(
            f"{source}: a survey takes a folder or a manifest; for frames use chopnod reconstruct"
        )
    if source.is_dir():
        return _scan_folder(source, options.absolute(), keywords)
    if keywords:
        raise usage_error(f"{source}: --group-by is for a folder; a manifest groups by its field column")
    return read_manifest(source, options.absolute(), warn)


def _scan_folder(folder: Path, options: Options, group_by: Sequence[str]) -> list[SurveyField]:
    """Make a field of each frame in `folder`, or of each band's frames that agree in `group_by`."""
    with reading(folder):
        frames = [path.absolute() for path in sorted(folder.iterdir()) if _is_frame(path)]
    if not frames:
        remedy = "for frames in subfolders, use a manifest"
        raise InputError("holds no FITS or Zarr frames", remedy, code="no-data", file=folder)
    if group_by:
        return _grouped(frames, options, group_by)
    stems = Counter(map(input_stem, frames))
    return [
        SurveyField(input_stem(path) if stems[input_stem(path)] == 1 else path.name, (str(path),), options)
        for path in frames
    ]


def _is_frame(path: Path) -> bool:
    if path.name.startswith(".") or not path.name.lower().endswith(FRAME_SUFFIXES):
        return False
    if not path.name.endswith("_sky.fits"):
        return True
    try:
        # A survey may write into the folder that it reads.
        return read_keywords(str(path), ["CNFORMAT"])["CNFORMAT"] is None
    except InputError:
        return True


def _grouped(frames: list[Path], options: Options, keywords: Sequence[str]) -> list[SurveyField]:
    """Group the frames by the `keywords` and by band. A frame without them is a field that will fail."""
    groups: dict[tuple[str, ...], list[str]] = defaultdict(list)
    strays = []
    for path in frames:
        try:
            groups[_values(path, keywords)].append(str(path))
        except InputError as error:
            strays.append(SurveyField(path.name, (str(path),), options, fault=error.problem))
    if not groups:
        raise InputError(f"no frame can be grouped: {strays[0].fault}", code="bad-field")
    fields = []
    for values, paths in sorted(groups.items()):
        fields += _split_by_band(SurveyField("_".join(values), tuple(paths), options))
    return fields + strays


def _split_by_band(field: SurveyField) -> list[SurveyField]:
    """Return a field for each band of a group. A group of one band keeps its name."""
    if len(field.inputs) == 1 or field.options.reading.mix_bands:
        return [field]
    try:
        headers = field.headers()
    except InputError:
        return [field]  # The reconstruction will give the reason.
    groups = band_groups(headers)
    labels = [band_of(headers[group[0]]).label or "unknown-band" for group in groups]
    parts = []
    for index, (group, label) in enumerate(zip(groups, labels, strict=True)):
        # Two bands may differ only in a second filter, which the label does not name.
        number = f"-{labels[: index + 1].count(label)}" if labels.count(label) > 1 else ""
        inputs = tuple(field.inputs[k] for k in group)
        parts.append(SurveyField(f"{field.name}_{label}{number}", inputs, field.options))
    return parts if len(parts) > 1 else [field]


def _values(path: Path, keywords: Sequence[str]) -> tuple[str, ...]:
    """Return the values of the `keywords` in a frame's header, as text."""
    values = []
    for keyword, value in read_keywords(str(path), keywords).items():
        if value is None or not str(value).strip():
            raise InputError(
                f"has no keyword {keyword.upper()} to group by", code="no-group-keyword", file=path
            )
        # One pipeline writes 11 where another writes 11.0.
        values.append(str(int(value) if isinstance(value, float) and value.is_integer() else value).strip())
    return tuple(values)
