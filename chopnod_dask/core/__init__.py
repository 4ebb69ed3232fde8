"""The vocabulary that every layer shares. Nothing here knows of Dask or files."""
