"""This module holds the chosen numbers with which the default method measures its frames, as a frozen set."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class PilotTuning:
    """These numbers add to those of `tuning.Tuning`. Significances are in standard deviations."""

    strongest_band: float = 0.02
    """No dot of a star's band is a larger share of that star. Whatever is brighter counts as a beam."""
    bump_significance: float = 3.0
    """A faint patch of sky is a bump of the background if its negative beams are missing so significantly."""
    bump_contour: float = 0.1
    """Patches of sky are outlined at this multiple of a pixel's noise."""


PILOT_TUNING = PilotTuning()
