"""`chopnod simulate`."""

from __future__ import annotations

import argparse
import math
from pathlib import Path

from ..options.declaration import pair
from ..options.reading import ReadOptions, nod_offset
from ..options.simulation import NoiseModel
from .flags import add_flags, explained, from_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Frames are smaller than SKY by the largest throw on each side, so that their beams see real sky. "
        "Each has the true sky on its own grid as the extension TRUTH."
    )
    parser.add_argument("sky", metavar="SKY", help="FITS image of the true sky")
    throws, pairs = parser.add_mutually_exclusive_group(required=True), explained(pair)
    throws.add_argument(
        "--throw",
        action="append",
        type=pairs,
        metavar="DX,DY",
        help="chop throw in pixels; each makes a frame",
    )
    throws.add_argument(
        "--throw-arcsec",
        action="append",
        type=pairs,
        metavar="LENGTH,PA",
        help="the same on the sky: arcseconds, and position angle in degrees east of north",
    )
    parser.add_argument(
        "--nod",
        action="append",
        type=explained(nod_offset),
        metavar="DX,DY|parallel|none",
        help="nod in pixels, once or once for each throw (default: parallel, which gives three beams)",
    )
    parser.add_argument(
        "--nod-arcsec", action="append", type=pairs, metavar="LENGTH,PA", help="the same on the sky"
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="folder for the frames"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace frames that exist")
    add_flags(parser, "noise", NoiseModel)


def run(arguments: argparse.Namespace) -> int:
    from ..frames.inspection import in_words
    from ..pipeline.simulation import simulate_file

    offsets = {name: getattr(arguments, name) for name in ("throw", "throw_arcsec", "nod", "nod_arcsec")}
    reading, noise = ReadOptions(**offsets), from_flags(arguments, NoiseModel)
    frames = simulate_file(arguments.sky, reading, noise, arguments.output, overwrite=arguments.overwrite)
    for path, frame in frames.items():
        print(
            f"{path}: {in_words(frame.pattern)}, "
            + ("no noise" if frame.snr == math.inf else f"SNR {frame.snr:.1f} dB")
        )
    return 0
