"""The vocabulary that every layer shares. Nothing here imports Dask, Astropy or Zarr.

`beams.py` defines chopping and the symbols u, f and A, `frame.py` a frame, and `box.py` the rectangles in
which all pixels are addressed. `problems.py` and `errors.py` hold what the user is told.
"""
