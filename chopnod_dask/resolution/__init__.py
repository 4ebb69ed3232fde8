"""Changing the resolution of images: deconvolving one, and putting several bands on one grid and beam."""
