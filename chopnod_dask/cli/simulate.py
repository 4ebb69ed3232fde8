"""`chopnod simulate`, which writes frames of a known sky, and `demo`, which also reconstructs some."""

from __future__ import annotations

import argparse
import math
from functools import partial
from pathlib import Path

from ..options.declaration import options_of
from ..options.outputs import Replacing
from ..options.simulation import NoiseModel, SimulatedThrows
from .flags import PLACEMENT, Command, Operand, OutputFlag, Section, early_placement, from_flags


def simulate(arguments: argparse.Namespace) -> int:
    from ..frames.report import in_words
    from ..pipeline.simulation import simulate_file

    throws = from_flags(arguments, SimulatedThrows)
    noise = from_flags(arguments, NoiseModel)
    frames = simulate_file(arguments.sky, throws, noise, arguments.output, overwrite=arguments.overwrite)
    for path, frame in frames.items():
        snr = "no noise" if frame.snr == math.inf else f"SNR {frame.snr:.1f} dB"
        print(f"{path}: {in_words(frame.pattern)}, {snr}")
    return 0


def demo(arguments: argparse.Namespace) -> int:
    placement = early_placement(arguments)
    from ..cluster.connect import connect
    from ..pipeline.demo import run_demo

    with connect(placement, shared=[arguments.output], overwrite=arguments.overwrite) as runner:
        run_demo(arguments.output, runner, partial(print, flush=True), overwrite=arguments.overwrite)
    return 0


SIMULATE = Command(
    name="simulate",
    purpose="chop and nod an image of the sky",
    run=simulate,
    operands=(Operand("sky", "SKY", "FITS image of the true sky", str),),
    output=OutputFlag("DIR", "folder for the frames"),
    sections=(
        Section("throws", options_of(SimulatedThrows), "Give --throw or --throw-arcsec once for each frame."),
        Section("noise", options_of(NoiseModel)),
        Section("outputs", options_of(Replacing)),
    ),
    epilog="Frames are smaller than SKY by the largest throw on each side, so that their beams see real sky. "
    "Each has the true sky on its own grid as the extension TRUTH.",
)
DEMO = Command(
    name="demo",
    purpose="simulate a nebula, and compare the methods on it",
    run=demo,
    output=OutputFlag("DIR", "folder to fill, which is demo unless another is named", Path("demo")),
    sections=(Section("outputs", options_of(Replacing)), PLACEMENT),
)
