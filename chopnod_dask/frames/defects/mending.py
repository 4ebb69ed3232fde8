"""Taking a detector's defects out of a frame as it is read, and saying what was done."""

from __future__ import annotations

from dataclasses import replace

from ...core.errors import InputError
from ...core.problems import abridged, doubtful, note
from ..instruments.registry import Difference
from .crosstalk import decoupled
from .grain import measure_grain
from .saturation import Core
from .scan import scan
from .wrapping import unwrapped


def mend(difference: Difference) -> Difference:
    """The pixels stay where they are, and each section is corrected when it is read."""
    image = difference.image
    pixels, problems, cores = image.pixels, list(image.problems), list[Core]()
    if signed := unwrapped(pixels):
        fault = f"its negative values had wrapped round in unsigned integers of {signed.bits} bits"
        if not signed.is_continuous():
            raise InputError(
                f"{image.name}: {fault}, and its sources are too bright for that to be undone; "
                "give the exposures themselves with --exposures",
                code="wrapped-integers",
            )
        pixels = signed
        problems.append(doubtful("wrapped-integers", f"{fault}, which was undone", bits=signed.bits))
    if grain := measure_grain(pixels):
        pixels, flat, cores = scan(pixels, grain)
        if flat:
            cause = f"{flat} pixels that hold a constant are taken as dead or outside the data"
            problems.append(note("dead-pixels", cause, count=int(flat)))
        if cores:
            places = abridged((f"{core.x:.0f}, {core.y:.0f}" for core in cores), 4, "; ")
            cause = (
                f"is saturated at x, y = {places}. Those pixels are left out, so a source's flux comes from "
                "its other beams, and is too low if they are saturated too"
            )
            problems.append(doubtful("saturated", cause, cores=[list(map(float, core)) for core in cores]))
        if ghostless := decoupled(pixels, grain):
            pixels = ghostless
            cause = (
                f"crosstalk of {-ghostless.share:+.2%} between {'columns' if ghostless.axis else 'rows'} "
                f"{ghostless.period} apart was removed"
            )
            problems.append(
                note("crosstalk", cause, share=-float(ghostless.share), period=int(ghostless.period))
            )
    if pixels is not image.pixels:
        image = replace(image, pixels=pixels, problems=tuple(problems))
    return difference._replace(image=image, saturated=tuple(cores))
