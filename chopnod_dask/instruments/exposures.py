"""Four plain exposures from any instrument: chop A and B of nod A, then chop A and B of nod B."""

from __future__ import annotations

from collections.abc import Sequence

from ..core.errors import InputError
from ..core.limits import MAX_FRAMES, check_shape
from ..files.images import Image, InputFile
from ..files.pixels import WeightedSum


def exposures_in(file: InputFile) -> list[Image]:
    """The planes of a cube, or the one image that the file holds."""
    hdu = file.science()
    if len(hdu.shape) != 3 or file.path.is_dir():
        return [file.image()]
    check_shape(file.name, hdu.shape[1:])
    if hdu.shape[0] > 4 * MAX_FRAMES:
        raise InputError(f"{file.name}: {hdu.shape[0]} planes are past the limit of {4 * MAX_FRAMES}")
    keywords = file.keywords_of(hdu)
    return [Image(f"{file.name} plane {k + 1}", file.plane(hdu, k), keywords) for k in range(hdu.shape[0])]


def differences(exposures: Sequence[Image]) -> list[Image]:
    """(A₁ − B₁) − (A₂ − B₂) of each four, on the WCS and with the keywords of the first."""
    if len(exposures) % 4:
        raise InputError(
            f"{exposures[-1].name}: --exposures takes images in fours "
            f"(chop A and B of nod A, then of nod B), and there are {len(exposures)}"
        )
    return [_difference(exposures[start : start + 4]) for start in range(0, len(exposures), 4)]


def _difference(four: Sequence[Image]) -> Image:
    first = four[0]
    for other in four[1:]:
        if tuple(other.pixels.shape) != tuple(first.pixels.shape):
            raise InputError(f"{other.name}: its shape differs from that of {first.name}")
        if other.unit != first.unit:
            raise InputError(
                f"{other.name}: its unit {other.unit!r} differs from {first.unit!r} of {first.name}"
            )
    variances = tuple(image.variance for image in four if image.variance is not None)
    return Image(
        f"{first.name} and 3 more",
        WeightedSum(tuple(image.pixels for image in four), (1, -1, -1, 1)),
        first.keywords,
        WeightedSum(variances, (1, 1, 1, 1)) if len(variances) == 4 else None,
    )
