"""The default method, which fits one sky to all the frames.

`build.py` measures each frame's model in a pilot fit (`pilot/`). `method.py` then minimises the objective of
`fit/` tile by tile, and `results.py` makes χ² and the restored image from the fitted sky. `backgrounds/`
serves mosaics, and `unchopped/` adds a map of the field to the fit.
"""
