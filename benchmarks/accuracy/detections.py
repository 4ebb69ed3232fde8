"""How many stars photometry finds on real noise, and how many sources it invents."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import ndimage, stats

from chopnod_dask import photometry, reconstruct
from chopnod_dask.core.beams import Offset
from chopnod_dask.core.frame import Array

from .scenes import bells, chopped

_STAR, _RADIUS = 1.8, 5.0
_STRENGTHS = 3, 5, 7, 10, 1000
"""A star's flux in its aperture, over the scatter of empty apertures on RESTORED."""
_APART, _MATCHED = 24, 3.0
"""In pixels: between stars and all their beams, and between a star and the source that counts as it."""


def detections(blanks: Iterable[Array], draws_each: int = 3) -> Iterator[tuple[str, float]]:
    """Stars with flawed beams are added to each blank frame.

    A real frame may hold sources of its own. So false ones are counted on its negative, and, among the stars,
    only where the frame alone shows none.
    """
    draws, negated, invented = np.random.default_rng(0), [], []
    found: dict[int, list[bool]] = {strength: [] for strength in _STRENGTHS}
    for blank in blanks:
        inside = ndimage.binary_erosion(np.isfinite(blank), iterations=16)
        for _ in range(draws_each):
            angle, length = draws.uniform(0, np.pi), draws.uniform(30, 80)
            throw = length * np.cos(angle), length * np.sin(angle)
            flags = photometry(reconstruct(-blank, throw), radius=_RADIUS)["flag"]
            negated.append((len(flags), np.sum(flags == 0)))
            empty = reconstruct(blank, throw)
            own = _places(photometry(empty, radius=_RADIUS))
            places = _room(inside, throw, draws)
            strengths = np.resize(_STRENGTHS, len(places))
            trials = draws.permutation(np.argwhere(inside)[:, ::-1])[:300]
            scatter = stats.median_abs_deviation(
                photometry(empty, trials, radius=_RADIUS)["flux"], scale="normal"
            )
            sky = bells(blank.shape, np.column_stack([places, strengths * scatter]), _STAR)
            listed = _places(
                photometry(reconstruct(blank + chopped(sky, throw, draws), throw), radius=_RADIUS)
            )
            seen = _near(places, listed)
            for strength, hit in zip(strengths, seen, strict=True):
                found[strength].append(hit)
            invented.append(np.sum(~_near(listed, own) | _near(listed, places)) - seen.sum())
    for strength, hits in found.items():
        yield f"share found of stars of {strength}σ", float(np.mean(hits))
    listed, unflagged = np.mean(negated, axis=0)
    yield "false sources a frame, without stars", float(listed)
    yield "of those, without a flag", float(unflagged)
    yield "further false or repeated ones, with stars", float(np.mean(invented))


def _places(table: Array) -> Array:
    return np.column_stack([table["x"], table["y"]])


def _near(places: Array, others: Array) -> Array:
    return (np.linalg.norm(places[:, None] - others, axis=2) < _MATCHED).any(axis=1)


def _room(inside: Array, throw: Offset, draws: np.random.Generator) -> Array:
    """Up to 20 places that keep clear of each other's beams."""
    places, steps = np.empty((0, 2)), np.outer(range(-2, 3), throw)
    for place in draws.permutation(np.argwhere(inside)[:, ::-1])[:500] + draws.random((500, 2)):
        if np.all(np.linalg.norm(places[:, None] + steps - place, axis=2) > _APART):
            places = np.vstack([places, place])
    return places[:20]
