"""`chopnod photometry`, which writes a catalogue of fluxes."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from ..core.log import printable
from ..options.apertures import Annulus, Apertures
from ..options.outputs import Outputs
from ..options.photometry import ImageOptions, Targets
from .flags import Command, Operand, OutputFlag, Section, from_flags, given_flags
from .messages import print_problem


def run(arguments: argparse.Namespace) -> int:
    """Check the flags, and have `workflows.photometry.run_photometry` measure the images."""
    targets = from_flags(arguments, Targets)
    apertures = targets.apertures(**given_flags(arguments, Apertures))
    outputs = from_flags(arguments, Outputs).beside(arguments.output)
    image_options = from_flags(arguments, ImageOptions)
    write_catalogue(arguments.images, arguments.output, apertures, targets, image_options, outputs)
    return 0


def write_catalogue(
    images: Sequence[Path],
    output: Path,
    apertures: Annulus,
    targets: Targets,
    image_options: ImageOptions,
    outputs: Outputs,
) -> None:
    """Measure the images, write their catalogue and say what was written."""
    from ..workflows.photometry import run_photometry

    table = run_photometry(images, apertures, targets, image_options, outputs, print_problem, output)
    count = len(set(table["name"]))
    flagged = int((table["flag"] > 0).sum())
    sources = "1 source" if count == 1 else f"{count} sources"
    rows = "" if len(table) == count else f" in {len(table)} rows"
    print(printable(f"wrote {output}: {sources}{rows}, {flagged} flagged"))
    if outputs.plot:
        print(printable(f"drew {outputs.plot}"))


COMMAND = Command(
    name="photometry",
    purpose="measure sources on a sky, or on all the skies of a survey",
    run=run,
    operands=(
        Operand("images", "IMAGE", "output of reconstruct, folder of a survey, or any FITS image", nargs="+"),
    ),
    output=OutputFlag("FLUXES", "table to write: .ecsv, .csv, .fits, or .vot for a VOTable"),
    sections=(
        Section("what to measure", (Targets, Apertures)),
        Section(
            "images and their calibration",
            (ImageOptions,),
            "NAME=VALUE is for the image of that file or field, and may be repeated. "
            "A list has an entry for each image, and the entry auto leaves the value to the header.",
        ),
        Section(
            "outputs", (Outputs,), "The picture shows the apertures, the curves of growth and the spectra."
        ),
    ),
)
