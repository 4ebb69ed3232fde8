"""The noise that a simulation adds."""

from __future__ import annotations

from dataclasses import dataclass

from .declaration import IMAGE_UNIT, check_options, option


@dataclass(frozen=True, kw_only=True)
class NoiseModel:
    """Each exposure of a sky u gets Gaussian noise of variance σ₁² + σ₂u."""

    sigma1: float = option(
        0.0,
        "standard deviation of each exposure's background noise (default: 0)",
        float,
        metavar="S",
        least=0,
        unit=IMAGE_UNIT,
    )
    sigma2: float = option(
        0.0,
        "photon noise: each exposure's variance is S times the sky (default: 0)",
        float,
        metavar="S",
        least=0,
        unit=IMAGE_UNIT,
    )
    seed: int = option(0, "seed of the noise (default: 0)", int, metavar="N", least=0)

    def __post_init__(self) -> None:
        check_options(self)
