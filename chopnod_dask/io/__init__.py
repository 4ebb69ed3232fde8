"""FITS and Zarr on disk."""
