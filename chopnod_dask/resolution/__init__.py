"""Changing the resolution of images: deconvolving one, and putting several bands on one grid and beam.

`deconvolve` starts in `sharpening.py`, and its mathematics is in `deconvolution.py`. `match` starts in
`matching.py`, which aligns the bands by `offsets.py` and smooths each by `band.py`.
"""
