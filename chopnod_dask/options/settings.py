"""Everything that decides the pixels of a reconstruction, other than the frames."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ..core.errors import usage_error
from .declaration import IMAGE_UNIT, check_options, flag, option, optional, options_of, switch

_PROJECTED = "landweber", "lavrentiev", "cg"
_PAPER = (*_PROJECTED, "fourier", "framelet")
METHODS = ("joint", *_PAPER)

_of_joint = partial(optional, methods=("joint",))


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The method and its parameters. None leaves a choice to the method."""

    method: str = option("joint", "method of reconstruction (default: joint)", choices=METHODS)
    iterations: int | None = optional(
        "number of iterations; the limit for joint, and under --stop residual",
        int,
        "N",
        least=1,
        methods=("joint", *_PROJECTED, "framelet"),
    )
    stop: str | None = optional(
        "end after all iterations, or at the residual's first minimum (default: iterations)",
        choices=("iterations", "residual"),
        methods=(*_PROJECTED, "framelet"),
    )
    median: int | None = optional(
        "filter (2S+1)² pixels at each iteration (default: 1 for one frame, 0 for several)",
        int,
        "S",
        least=0,
        most=3,
        methods=_PROJECTED,
    )
    combine: str | None = optional(
        "how several frames are combined, pixel by pixel (default: median)",
        choices=("median", "clipped-mean", "mean"),
        methods=_PAPER,
    )
    combine_at: str | None = optional(
        "combine the frames at every iteration, or once at the end (default: iteration)",
        choices=("iteration", "end"),
        methods=_PAPER,
    )
    tau: float | None = optional(
        "step length of landweber and lavrentiev (default: 0.1)",
        float,
        positive=True,
        methods=("landweber", "lavrentiev"),
    )
    cg_steps: int | None = optional(
        "conjugate-gradient steps in an iteration (default: 1 for one frame, 2 for several)",
        int,
        "N",
        least=1,
        most=4,
        methods=("cg",),
    )
    epsilon: float | None = optional(
        "fourier does not invert eigenvalues up to this (default: 0.1)",
        float,
        least=1e-12,
        methods=("fourier",),
    )
    threshold: float | None = optional(
        "framelet's threshold, in units of the noise (default: 0.03)",
        float,
        "T",
        least=0,
        methods=("framelet",),
    )
    smoothing: float | None = _of_joint(
        "strength of joint's penalty on fine detail (default: 1)", float, "FACTOR", least=0
    )
    sparsity: float | None = _of_joint(
        "strength of joint's pull toward an empty sky (default: 1)", float, "FACTOR", least=0
    )
    beams: str | None = _of_joint(
        "joint measures each negative beam's shift, gain and blur, or takes them as ideal "
        "(default: measured)",
        choices=("measured", "ideal"),
    )
    background: float | None = _of_joint(
        "constant that joint takes for each frame's whole background, in the file's unit "
        "(default: a smooth one is fitted)",
        float,
        "LEVEL",
        unit=IMAGE_UNIT,
    )
    despike: bool | None = _of_joint("joint ignores hot pixels and cosmic rays (default: yes)", switch)
    destripe: bool | None = _of_joint(
        "joint removes significant offsets of rows, columns and readout channels (default: yes)", switch
    )
    beam_error: float | None = _of_joint(
        "fraction by which joint distrusts the negative beams (default: chosen from the data)",
        float,
        "FRACTION",
        least=0,
    )
    unchopped: Path | None = _of_joint(
        "map of the field that was not chopped, which joint fits with the frames", Path, "MAP"
    )
    unchopped_beam: float | None = _of_joint(
        "FWHM of the map's beam in arcseconds (default: from BMAJ, BMIN and BPA)",
        float,
        "ARCSEC",
        unit="arcsec",
        positive=True,
    )
    unchopped_beam_minor: float | None = _of_joint(
        "minor axis of the map's beam, if that is not round", float, "ARCSEC", unit="arcsec", positive=True
    )
    unchopped_beam_angle: float | None = _of_joint(
        "angle of the major axis of the map's beam, east of north (default: 0)", float, "DEGREES", unit="deg"
    )
    unchopped_noise: float | None = _of_joint(
        "standard deviation of the map's pixels, in its unit (default: from the file or the pixels)",
        float,
        "SIGMA",
        positive=True,
    )
    unchopped_scale: float | None = _of_joint(
        "ratio of the sky to the map, in surface brightness if both units are known (default: fitted)",
        float,
        "FACTOR",
        positive=True,
    )
    unchopped_zero: float | None = _of_joint(
        "the map's value where there is no sky (default: its lowest level)", float, "LEVEL"
    )
    noise: float | None = optional(
        "standard deviation of a frame's pixels, in the file's unit (default: from the file or the pixels)",
        float,
        "SIGMA",
        unit=IMAGE_UNIT,
        positive=True,
    )
    errors: int = option(
        0, "add an ERROR extension from N noise realisations", int, "N", least=0, most=10_000
    )
    seed: int = option(0, "seed of the realisations for --errors (default: 0)", int, "N", least=0)
    dtype: str = option(
        "float32", "precision of the arithmetic (default: float32)", choices=("float32", "float64")
    )

    def __post_init__(self) -> None:
        check_options(self)
        if self.errors == 1:
            raise usage_error("--errors needs at least 2 realisations")
        for name, rules in options_of(self).items():
            value = getattr(self, name)
            # Filtering by nothing is what every method can do.
            asked = value is not None and (name, value) != ("median", 0)
            if asked and not rules.applies_to(self.method):
                takers = ", ".join(rules.methods)
                raise usage_error(
                    f"{flag(name)} does not apply to --method {self.method}; it is for {takers}"
                )

    def check_map(self) -> None:
        """Refuse options that describe an unchopped map, or its beam, which was not given.

        This holds only for one field, since a survey's flags may describe maps that its manifest names.
        """
        for name in (name for name in options_of(self) if name.startswith("unchopped_")):
            needed = "unchopped_beam" if name.startswith("unchopped_beam_") else "unchopped"
            if getattr(self, name) is not None and getattr(self, needed) is None:
                raise usage_error(f"{flag(name)} needs {flag(needed)}")
