"""The vocabulary that every layer shares. Nothing here imports Dask, Astropy or Zarr."""
