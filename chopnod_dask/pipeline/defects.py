"""Taking a detector's defects out of a frame as it is read, and saying what was done."""

from __future__ import annotations

from dataclasses import replace

from ..core.errors import InputError
from ..core.wording import abridged
from ..instruments.registry import Difference
from ..measure.defects.crosstalk import decoupled
from ..measure.defects.grain import measure_grain
from ..measure.defects.saturation import Core
from ..measure.defects.scan import scan
from ..measure.defects.wrapping import unwrapped


def mend(difference: Difference) -> Difference:
    """The pixels stay where they are, and each section is corrected when it is read."""
    image = difference.image
    pixels, warnings, notes, cores = image.pixels, [], [], list[Core]()
    if signed := unwrapped(pixels):
        fault = f"its negative values had wrapped round in unsigned integers of {signed.bits} bits"
        if not signed.is_continuous():
            raise InputError(
                f"{image.name}: {fault}, and its sources are too bright for that to be undone; "
                "give the exposures themselves with --exposures"
            )
        pixels = signed
        warnings.append(f"{fault}, which was undone")
    if grain := measure_grain(pixels):
        pixels, flat, cores = scan(pixels, grain)
        if flat:
            notes.append(f"{flat} pixels that hold a constant are taken as dead or outside the data")
        if cores:
            places = abridged((f"{core.x:.0f}, {core.y:.0f}" for core in cores), 4, "; ")
            warnings.append(
                f"is saturated at x, y = {places}. Those pixels are left out, so a source's flux comes from "
                "its other beams, and is too low if they are saturated too"
            )
        if ghostless := decoupled(pixels, grain):
            pixels = ghostless
            notes.append(
                f"crosstalk of {-ghostless.share:+.2%} between {'columns' if ghostless.axis else 'rows'} "
                f"{ghostless.period} apart was removed"
            )
    if pixels is not image.pixels:
        image = replace(
            image, pixels=pixels, warnings=(*image.warnings, *warnings), notes=(*image.notes, *notes)
        )
    return difference._replace(image=image, saturated=tuple(cores))
