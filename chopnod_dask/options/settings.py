"""Everything that decides the pixels of a reconstruction, other than the frames."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from ..core.errors import usage_error
from .declaration import IMAGE_UNIT, check_options, flag, option, options_of, switch

_JOINT = ("joint",)
_PROJECTED = "landweber", "lavrentiev", "cg"
_PAPER = (*_PROJECTED, "fourier", "framelet")
METHODS = (*_JOINT, *_PAPER)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The method and its parameters. None leaves a choice to the method."""

    method: str = option("joint", "method of reconstruction (default: joint)", choices=METHODS)
    iterations: int | None = option(
        None,
        "number of iterations; the limit for joint, and under --stop residual",
        int,
        metavar="N",
        least=1,
        methods=(*_JOINT, *_PROJECTED, "framelet"),
    )
    stop: str | None = option(
        None,
        "end after all iterations, or at the residual's first minimum (default: iterations)",
        choices=("iterations", "residual"),
        methods=(*_PROJECTED, "framelet"),
    )
    median: int | None = option(
        None,
        "filter (2S+1)² pixels at each iteration (default: 1 for one frame, 0 for several)",
        int,
        metavar="S",
        least=0,
        most=3,
        methods=_PROJECTED,
    )
    combine: str | None = option(
        None,
        "how several frames are combined, pixel by pixel (default: median)",
        choices=("median", "clipped-mean", "mean"),
        methods=_PAPER,
    )
    combine_at: str | None = option(
        None,
        "combine the frames at every iteration, or once at the end (default: iteration)",
        choices=("iteration", "end"),
        methods=_PAPER,
    )
    tau: float | None = option(
        None,
        "step length of landweber and lavrentiev (default: 0.1)",
        float,
        positive=True,
        methods=("landweber", "lavrentiev"),
    )
    cg_steps: int | None = option(
        None,
        "conjugate-gradient steps in an iteration (default: 1 for one frame, 2 for several)",
        int,
        metavar="N",
        least=1,
        most=4,
        methods=("cg",),
    )
    epsilon: float | None = option(
        None,
        "fourier does not invert eigenvalues up to this (default: 0.1)",
        float,
        least=1e-12,
        methods=("fourier",),
    )
    threshold: float | None = option(
        None,
        "framelet's threshold, in units of the noise (default: 0.03)",
        float,
        metavar="T",
        least=0,
        methods=("framelet",),
    )
    smoothing: float | None = option(
        None,
        "strength of joint's penalty on fine detail (default: 1)",
        float,
        metavar="FACTOR",
        least=0,
        methods=_JOINT,
    )
    sparsity: float | None = option(
        None,
        "strength of joint's pull toward an empty sky (default: 1)",
        float,
        metavar="FACTOR",
        least=0,
        methods=_JOINT,
    )
    beams: str | None = option(
        None,
        "joint measures each negative beam's shift, gain and blur, or takes them as ideal "
        "(default: measured)",
        choices=("measured", "ideal"),
        methods=_JOINT,
    )
    background: float | None = option(
        None,
        "constant that joint takes for each frame's whole background, in the file's unit "
        "(default: a smooth one is fitted)",
        float,
        metavar="LEVEL",
        unit=IMAGE_UNIT,
        methods=_JOINT,
    )
    despike: bool | None = option(
        None, "joint ignores hot pixels and cosmic rays (default: yes)", switch, methods=_JOINT
    )
    destripe: bool | None = option(
        None,
        "joint removes significant offsets of rows, columns and readout channels (default: yes)",
        switch,
        methods=_JOINT,
    )
    beam_error: float | None = option(
        None,
        "fraction by which joint distrusts the negative beams (default: chosen from the data)",
        float,
        metavar="FRACTION",
        least=0,
        methods=_JOINT,
    )
    unchopped: Path | None = option(
        None,
        "map of the field that was not chopped, which joint fits with the frames",
        Path,
        metavar="MAP",
        methods=_JOINT,
    )
    unchopped_beam: float | None = option(
        None,
        "FWHM of the map's beam in arcseconds (default: from BMAJ, BMIN and BPA)",
        float,
        metavar="ARCSEC",
        unit="arcsec",
        positive=True,
        methods=_JOINT,
    )
    unchopped_beam_minor: float | None = option(
        None,
        "minor axis of the map's beam, if that is not round",
        float,
        metavar="ARCSEC",
        unit="arcsec",
        positive=True,
        methods=_JOINT,
    )
    unchopped_beam_angle: float | None = option(
        None,
        "angle of the major axis of the map's beam, east of north (default: 0)",
        float,
        metavar="DEGREES",
        unit="deg",
        methods=_JOINT,
    )
    unchopped_noise: float | None = option(
        None,
        "standard deviation of the map's pixels, in its unit (default: from the file or the pixels)",
        float,
        metavar="SIGMA",
        positive=True,
        methods=_JOINT,
    )
    unchopped_scale: float | None = option(
        None,
        "ratio of the sky to the map, in surface brightness if both units are known (default: fitted)",
        float,
        metavar="FACTOR",
        positive=True,
        methods=_JOINT,
    )
    unchopped_zero: float | None = option(
        None,
        "the map's value where there is no sky (default: its lowest level)",
        float,
        metavar="LEVEL",
        methods=_JOINT,
    )
    noise: float | None = option(
        None,
        "standard deviation of a frame's pixels, in the file's unit (default: from the file or the pixels)",
        float,
        metavar="SIGMA",
        unit=IMAGE_UNIT,
        positive=True,
    )
    errors: int = option(
        0, "add an ERROR extension from N noise realisations", int, metavar="N", least=0, most=10_000
    )
    seed: int = option(0, "seed of the realisations for --errors (default: 0)", int, metavar="N", least=0)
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
