"""`chopnod simulate`, which writes frames of a known sky."""

from __future__ import annotations

import argparse
import math

from ..options.outputs import Replacing
from ..options.simulation import NoiseModel, SimulatedThrows
from .flags import Command, Operand, OutputFlag, Section, from_flags


def run(arguments: argparse.Namespace) -> int:
    from ..frames.report import in_words
    from ..pipeline.simulation import simulate_file

    frames = simulate_file(
        arguments.sky,
        from_flags(arguments, SimulatedThrows),
        from_flags(arguments, NoiseModel),
        arguments.output,
        overwrite=from_flags(arguments, Replacing).overwrite,
    )
    for path, frame in frames.items():
        noise = "no noise" if frame.snr == math.inf else f"SNR {frame.snr:.1f} dB"
        print(f"{path}: {in_words(frame.pattern)}, {noise}")
    return 0


COMMAND = Command(
    name="simulate",
    purpose="chop and nod an image of the sky",
    run=run,
    operands=(Operand("sky", "SKY", "FITS image of the true sky", str),),
    output=OutputFlag("DIR", "folder for the frames"),
    sections=(
        Section("throws", (SimulatedThrows,), "Give --throw or --throw-arcsec once for each frame."),
        Section("noise", (NoiseModel,)),
        Section("outputs", (Replacing,)),
    ),
    epilog="Frames are smaller than SKY by the largest throw on each side, so that their beams see real sky. "
    "Each has the true sky on its own grid as the extension TRUTH.",
)
