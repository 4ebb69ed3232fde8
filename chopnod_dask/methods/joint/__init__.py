"""The default method, which fits one sky to all the frames.

`build.py` has each frame's model measured (`pilot/`). `method.py` then minimises the objective of `fit/` tile
by tile, and `results.py` makes χ² and the restored image. `unchopped/` adds a map of the field to the fit.
"""
