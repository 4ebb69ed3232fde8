"""`python -m benchmarks.experiments` redraws the figures and tables of docs/experiments.md."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
from PIL import Image

from chopnod_dask.io.files import write_text
from chopnod_dask.pipeline.plot import figure, show

from .trials import EXPERIMENTS, Experiment

DOCS = Path(__file__).resolve().parents[2] / "docs"


def draw(path: Path, experiment: Experiment) -> None:
    if (scene := experiment.scene) is None:
        with figure(path, 2, 2, (5, 2)) as grid:
            for axes, (name, outcome) in zip(grid.flat, experiment.pictures.items(), strict=True):
                axes.plot(outcome.sky, linewidth=0.8)
                axes.set_title(name, fontsize=10)
    else:
        panels = {"true sky": scene.truth}
        panels |= {f"{name}\nerror {run.error:.0%}": run.sky for name, run in experiment.pictures.items()}
        like = scene.truth if scene.judged is None else scene.truth[scene.judged]
        # The noise counts toward the stretch, or it would fill the picture.
        like = np.hypot(like, 2 * scene.sigma1)
        columns = 4 if len(panels) == 8 else 5
        with figure(path, -(-len(panels) // columns), columns, (2.2, 2.75)) as grid:
            for axes, (name, sky) in zip(grid.flat, panels.items(), strict=False):
                show(axes, sky, name, like=like)
            for axes in grid.flat:
                axes.set_axis_off()
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)


def table(experiment: Experiment) -> str:
    rows = [
        f"| {claim} | {'yes' if holds else '**no**'} | {why} |"
        for claim, (holds, why) in experiment.claims.items()
    ]
    return "\n".join(["| Claim | Reproduced | Evidence |", "|---|---|---|", *rows])


def main() -> None:
    page = (DOCS / "experiments.md").read_text()
    for run in EXPERIMENTS:
        experiment, name = run(), run.__name__.replace("_", "-")
        draw(DOCS / "images" / f"{name}.png", experiment)
        print(claims := table(experiment), end="\n\n")
        page = re.sub(rf"(\(images/{name}\.png\)\n\n)(\|.*\n)+", rf"\g<1>{claims}\n", page)
    write_text(DOCS / "experiments.md", page)


if __name__ == "__main__":
    main()
