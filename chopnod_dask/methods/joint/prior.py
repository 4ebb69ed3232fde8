"""The penalty on the sky's components, as the weights of a reweighted ℓ₁ norm."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.frame import Array
from ...kernels.pyramid import resample
from ...kernels.smooth import blur
from ...kernels.team import pixelwise
from ...measure.constants import CONSTANTS
from ...measure.scales import POINT, band_energies
from .state import LEVELS, MAP_LEVELS


def unevenness(information: Sequence[float]) -> list[float]:
    """For each level, the factor by which the background raises a component's variance over a star's."""
    ratios = [band_energies(POINT, level).sum() / each for level, each in enumerate(information)]
    return [max(float(ratio / ratios[1]), 1.0) for ratio in ratios]


def contrast(sky: Array, information: Sequence[float]) -> Array:
    """The usual significance of the structure in each region, from a sky on level 1, on the last level."""
    sky = resample(sky, 1, 2)
    # Roots are averaged, so that a few bright stars do not count as a filled field.
    roots = resample(np.sqrt(np.abs(sky - blur(sky, 1, 2))), 2, LEVELS - 1)
    return blur(roots, 1, 2) ** 2 * information[2] ** 0.5


class Prior(NamedTuple):
    """Users may set the two factors, of which roots are taken so that ten is still of use.

    The rest is measured in the pilot fit (`Fit.measured`).
    """

    smoothing: float = 1.0
    """Raises the thresholds of the finer levels."""
    sparsity: float = 1.0
    """Raises all thresholds."""
    null_widths: tuple[float, ...] = (1.0,) * LEVELS
    """For each level, the measured scatter of the significance where there is no sky."""
    usual_contrast: float = 0.0
    """The median of `contrast` over the data."""

    def threshold(self, level: int) -> float:
        fineness = 1 - level / (LEVELS - 1)
        return float(
            CONSTANTS.threshold
            * self.null_widths[level]
            * self.sparsity**0.25
            * self.smoothing ** (fineness / 2)
        )

    def floors(self, sky: Array, information: Sequence[float]) -> list[Array]:
        """What is added to each level's threshold and never released, as maps on the last level.

        In a field that is full of bright structure, every penalty is released, and nothing would remove the
        streaks along the throw that the data cannot see. The iterations build those in proportion to the
        structure's contrast. A nebula with empty sky around it has no such streaks, and would only lose
        its halo, so no region counts for more than the field's usual contrast.
        """
        ratio = np.minimum(contrast(sky, information), self.usual_contrast) / CONSTANTS.filled_contrast
        # Beside an uneven background the widest components are held back enough already.
        widest = ratio**4 / (1 + ratio**4) / unevenness(information)[-1] ** 2
        # In proportion to a component's area, so that stars keep their flux.
        return [widest / 4 ** (LEVELS - 1 - level) for level in range(LEVELS)]

    def penalties(
        self,
        coefficients: Sequence[Array],
        informations: Sequence[Array],
        uneven: Sequence[float],
        *,
        final: bool,
    ) -> list[Array]:
        """The gradient of the misfit that each component must pass in order to grow.

        That gradient's noise is the root of the Fisher information. In empty sky the penalty is `threshold`
        times this. It falls beside significant components, so that sources keep their flux, and in regions
        where many components are active, as a test with a fixed false discovery rate would. Where a
        background makes a level `uneven`, it could pass for such a region, so the penalty falls less.

        In the `final` rounds the sources are chosen, and the penalty on the clear ones falls further, which
        debiases them. Doing so earlier would let ghosts grow.
        """
        roots = [resample(np.sqrt(informations[j]), on, j) for j, on in enumerate(MAP_LEVELS)]
        significances = [pixelwise(np.multiply, *pair) for pair in zip(coefficients, roots, strict=True)]
        nearby, penalties = [blur(each, 1) for each in significances], []
        for level, (root, own) in enumerate(zip(roots, significances, strict=True)):
            others = [resample(nearby[j], j, level) for j in (level - 1, level + 1) if 0 <= j < LEVELS]
            active = blur(resample(pixelwise(lambda z: z / (z + 1), own), level, LEVELS - 1), 1, 2)
            crowding = resample(1 + active / (CONSTANTS.crowding * uneven[level]), LEVELS - 1, level)
            formula = partial(self._penalty, level, final)
            penalties.append(pixelwise(formula, root, crowding, nearby[level], *others))
        return penalties

    def _penalty(
        self, level: int, final: bool, root: Array, crowding: Array, own: Array, *others: Array
    ) -> Array:
        release = CONSTANTS.release * CONSTANTS.release_by_level**level
        support = sum(others, own) / release
        if final:
            support += CONSTANTS.debiasing * support**2 / (support + 2)
        return self.threshold(level) * root / ((1 + support) * crowding)
