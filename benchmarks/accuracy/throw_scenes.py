"""Seeded frames, with and without beams, on which the search for a throw is tried."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from chopnod_dask.core.beams import BeamPattern
from chopnod_dask.core.frame import Array

SIDE = 256
STAR = 1.7
"""The standard deviation of a star's image in pixels, as in FORCAST."""


class Case(NamedTuple):
    pixels: Array
    truth: BeamPattern | None = None
    tolerance: float = 2.0


def rough_noise(draws: np.random.Generator) -> Array:
    """Resampled noise of unit scatter on a turned detector, with what spoils a real frame.

    In order: a noisier edge, a background with a power-law spectrum, stripes, ripples and hot pixels.
    """
    shape = SIDE, SIDE
    y, x = np.indices(shape) - SIDE / 2
    angle = draws.uniform(0, math.pi / 2) * draws.integers(2)
    along, across = x * math.cos(angle) + y * math.sin(angle), y * math.cos(angle) - x * math.sin(angle)
    depth = 0.42 * SIDE - np.maximum(np.abs(along), np.abs(across))

    frame = ndimage.gaussian_filter(draws.standard_normal(shape), draws.uniform(0.3, 0.9))
    frame *= np.where(depth < draws.uniform(4, 25), draws.uniform(1, 4), 1) / frame.std()
    frequency = np.hypot(np.fft.fftfreq(SIDE)[:, None], np.fft.rfftfreq(SIDE)) + 1 / SIDE
    red = np.fft.irfft2(np.fft.rfft2(draws.standard_normal(shape)) * frequency ** -draws.uniform(1, 2), shape)
    frame += draws.uniform(0, 3) * red / red.std()
    frame += draws.uniform(0, 1) * draws.standard_normal(2 * SIDE)[(across + SIDE).astype(int)]
    ripples = draws.uniform(0, 2) * np.sin(2 * math.pi * along / draws.uniform(8, 40))
    frame += ripples * np.exp(-depth.clip(0) / 40)
    hot = draws.integers(SIDE, size=(2, draws.integers(60)))
    frame[*hot] += draws.choice((-1, 1), hot.shape[1]) * 10 ** draws.uniform(1, 3, hot.shape[1])
    return np.where(depth > 0, frame, np.nan)


def spots(places: Array, peaks: Array, pattern: BeamPattern | None = None, width: float = STAR) -> Array:
    """Gaussians at rows of (x, y), with the beams of a pattern. `peaks` are those of the positive beam."""
    beams = pattern.beams if pattern else [(0, 0, 1)]
    image = np.zeros((SIDE, SIDE))
    for dx, dy, weight in beams:
        distances = np.arange(SIDE) - np.add(places, (dx, dy)).T[..., None]
        x, y = np.exp(-((distances / width) ** 2) / 2)
        image += weight / beams[0][2] * (y.T * peaks) @ x
    return image


def random_throw(draws: np.random.Generator, shortest: float, longest: float) -> tuple[float, float]:
    length, angle = draws.uniform(shortest, longest), draws.uniform(0, 2 * math.pi)
    return length * math.cos(angle), length * math.sin(angle)


def blank(draws: np.random.Generator) -> Case:
    return Case(rough_noise(draws))


def beamless(draws: np.random.Generator) -> Case:
    """Up to 30 stars and a few extended sources whose beams all fall off the frame."""
    frame = rough_noise(draws)
    for count, width in (draws.integers(1, 31), STAR), (draws.integers(4), draws.uniform(3, 12)):
        frame += spots(draws.uniform(0, SIDE, (count, 2)), 10 ** draws.uniform(0, 3, count), width=width)
    return Case(frame)


def strays(draws: np.random.Generator) -> Case:
    """The same with up to three lone negative beams, of sources off the frame."""
    count = draws.integers(1, 4)
    frame = beamless(draws).pixels
    return Case(frame - spots(draws.uniform(0, SIDE, (count, 2)), 10 ** draws.uniform(0, 2.5, count)))


def stars(
    draws: np.random.Generator, peak: float, number: int = 1, beams: int = 3, noise: Array | None = None
) -> Case:
    """Stars with all their beams on the frame. `peak` is in units of one pixel's noise."""
    dx, dy = chop = random_throw(draws, 20, 50)
    pattern = BeamPattern(chop, {2: None, 3: (-dx, -dy), 4: (dy, -dx)}[beams])
    places = SIDE / 2 + draws.uniform(-1, 1, (number, 2)) * (10 if number == 1 else 40)
    frame = rough_noise(draws) if noise is None else noise
    return Case(frame + spots(places, np.full(number, peak), pattern), pattern)


def one_beam_off(draws: np.random.Generator, number: int) -> Case:
    """Bright stars on one side of the frame, so that only the inner negative beam is seen."""
    throw = np.array(random_throw(draws, 110, 120))
    places = SIDE / 2 + 0.55 * throw + draws.uniform(-20, 20, (number, 2))
    pattern = BeamPattern.parallel((throw[0], throw[1]))
    return Case(rough_noise(draws) + spots(places, 10 ** draws.uniform(1.3, 2.5, number), pattern), pattern)


def parallelogram(draws: np.random.Generator) -> Case:
    """Two similar stars on opposite sides, whose outer beams are off the frame. They look like four."""
    throw = np.array(random_throw(draws, 110, 120))
    places = SIDE / 2 + np.outer((1, -1), 0.4 * throw + draws.uniform(0.2, 0.4) * throw[::-1] * (1, -1))
    pattern = BeamPattern.parallel((throw[0], throw[1]))
    peaks = 10 ** draws.uniform(1.3, 2.5) * draws.uniform(0.7, 1.4, 2)
    return Case(rough_noise(draws) + spots(places, peaks, pattern), pattern)


def nebula(draws: np.random.Generator) -> Case:
    """A few overlapping clumps, whose negative beams are blurred, dimmed and not quite opposite."""
    count, throw = draws.integers(1, 6), random_throw(draws, 70, 100)
    widths, peak = draws.uniform(2, 9, count), 10 ** draws.uniform(1, 2.5)
    sky = sum(
        spots(draws.normal(SIDE / 2, 8, (1, 2)), draws.uniform(0.3, 1, 1) * peak, width=w) for w in widths
    )
    frame = rough_noise(draws) + sky
    for sign in 1, -1:
        beam = ndimage.shift(sky, sign * np.array(throw[::-1]) + draws.normal(0, 0.8, 2), order=1)
        frame -= draws.uniform(0.4, 0.5) * ndimage.gaussian_filter(beam, draws.uniform(0, 1.5, 2))
    return Case(frame, BeamPattern.parallel(throw), 3)


def crowded(draws: np.random.Generator) -> Case:
    count, pattern = int(10 ** draws.uniform(2, 3.5)), BeamPattern.parallel(random_throw(draws, 12, 60))
    places = draws.uniform(-60, SIDE + 60, (count, 2))
    return Case(rough_noise(draws) + spots(places, 10 * (1 + draws.pareto(1.5, count)), pattern), pattern)


def filled(draws: np.random.Generator) -> Case:
    """Clouds everywhere, which may well be wider than the throw."""
    sky = ndimage.gaussian_filter(draws.standard_normal((SIDE + 80,) * 2), draws.uniform(2, 10))
    return observe(np.maximum(sky / sky.std(), draws.choice((-9, 0, 1))), random_throw(draws, 4, 40), draws)


def observe(sky: Array, throw: tuple[float, float], draws: np.random.Generator) -> Case:
    first, second = (ndimage.shift(sky, (k * throw[1], k * throw[0]), mode="nearest") for k in (1, -1))
    frame = (2 * sky - first - second)[40:-40, 40:-40]
    return Case(frame + draws.normal(0, 0.02, frame.shape), BeamPattern.parallel(throw))
