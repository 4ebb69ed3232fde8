"""Aperture photometry: images and positions or regions in, fluxes with errors out."""
