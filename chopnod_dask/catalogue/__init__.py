"""Aperture photometry on reconstructions: positions in, fluxes with errors out."""
