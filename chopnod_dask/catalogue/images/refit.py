"""Fitting the default method first, to a star's chopped frame or to the frames of another method's output.

The skies of the paper's methods are biased, for faint sources by a third, and say nothing of their noise.
Their outputs keep each frame's residual, though, and the chopped sky plus the residual is the frame.
"""

from __future__ import annotations

import tempfile
import weakref
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...core.beams import BeamPattern
from ...core.box import Box, section_box
from ...core.errors import InputError
from ...core.frame import Array, Frame, Pixels, read_box
from ...core.paths import private_folder
from ...execution.reconstruction import Reconstruction
from ...execution.runner import Runner
from ...imaging.oversampling import oversampling
from ...io.stored import StoredLayer, StoredOutput
from ...kernels.forward import chop
from ...options.reading import ReadOptions
from ...options.resources import Resources
from ...options.settings import Settings

_ABOUT_THE_FIT = frozenset({"poor-fit", "no-minimum", "not-converged"})
"""The codes of the warnings that tell of the stored sky, and not of its frames."""


def reconstructed(frame: Path, scratch: Path, hdu: str | None, plane: int | None) -> Path:
    """Reconstruct a frame, and return the path of the output, which is in `scratch`."""
    from ...pipeline.job import Job, run_job  # It loads all that reads frames.

    sky = scratch / "standard.fits"
    run_job(Job((str(frame),), sky, reading=ReadOptions(hdu=hdu, plane=plane)), Runner(threads=1))
    return sky


def refitted(output: StoredOutput) -> StoredOutput:
    """Return the output that the default method makes of the same frames."""
    frames = stored_frames(output)
    shape = output.layers["SKY", 1].box.shape
    with ExitStack() as stack:
        scratch = stack.enter_context(private_folder(Path(tempfile.gettempdir())))
        solution = Reconstruction(Settings(), Resources(), Runner(), scratch).run(frames, shape)
        if any(scratch.iterdir()):
            # Large images lie in scratch. Whoever reads any of them holds the sky too.
            weakref.finalize(solution.sky, stack.pop_all().close)
    images = {(name, 1): pixels for name, pixels in solution.images.items() if name != "COVERAGE"}
    inputs = []
    fitted = zip(output.inputs, solution.frame_images, solution.models(), strict=True)
    for index, (frame, own, model) in enumerate(fitted):
        images |= {(name, index + 1): pixels for name, pixels in own.items()}
        inputs.append(frame._replace(model=model or None))
    layers = {key: StoredLayer.of(pixels) for key, pixels in images.items()}
    kept = [problem for problem in output.problems if problem.code not in _ABOUT_THE_FIT]
    problems = [*kept, *solution.problems]
    return replace(output, layers=layers, inputs=inputs, parameters=solution.choices(), problems=problems)


def stored_frames(output: StoredOutput) -> list[Frame]:
    """Return the frames as the fit saw them: on the sky's grid, and in its unit."""
    sky = output.layers.get(("MARGIN", 1)) or output.layers["SKY", 1]
    fills_holes = output.keywords.text("CNMETHOD") == "FOURIER"
    frames = []
    for number, frame in enumerate(output.inputs, 1):
        residual = output.layers.get(("RESIDUAL", number))
        # The default method's residuals lack the background that it fitted, and so part of the noise.
        if residual is None or frame.model:
            raise InputError(
                f"has lost its image {'RESTORED' if frame.model else 'RESIDUAL'}, "
                "and the sky alone gives biased fluxes and no errors",
                "give the whole output, or reconstruct it again",
                code="incomplete-output",
                file=output.name,
            )
        pixels = _RebuiltFrame(residual.open(), residual.box, sky.open(), sky.box, frame.pattern, fills_holes)
        origin = residual.box.top, residual.box.left
        saturated = tuple(map(tuple, frame.report.get("saturated") or ()))
        factor = frame.report.get("oversampling") or oversampling(pixels)
        frames.append(
            Frame(frame.name, pixels, frame.pattern, origin=origin, saturated=saturated, oversampling=factor)
        )
    return frames


@dataclass(frozen=True)
class _RebuiltFrame:
    """A residual plus the chopped sky, each with its box on the grid."""

    residual: Pixels
    box: Box
    sky: Pixels
    sky_box: Box
    pattern: BeamPattern
    fills_holes: bool
    """Whether the method put sky into the holes. Outputs lack that sky, so what its beams touch is lost."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.residual.shape

    def __getitem__(self, section: tuple[slice, slice], /) -> Array:
        box = section_box(section, self.shape).placed_in(self.box)
        seen = box.grown(self.pattern.reach)
        sky = read_box(self.sky, self.sky_box, seen, np.float64)
        chopped = chop(np.nan_to_num(sky), self.pattern.beams)
        if self.fills_holes:
            holes = np.zeros(seen.shape)
            inside = seen.overlap(self.sky_box).within(seen).slices
            holes[inside] = np.isnan(sky[inside])
            beams = tuple(beam._replace(weight=1.0) for beam in self.pattern.beams)
            chopped[chop(holes, beams) > 0] = np.nan
        return np.asarray(chopped[box.within(seen).slices] + self.residual[section])
