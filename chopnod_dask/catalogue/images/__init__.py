"""The images that are measured: their pixels, noise, units and sky coordinates, and what a fit kept.

`maps.py` opens an image as `Maps`. For an output, `residuals.py` reads what each frame has left, once
`refit.py` has fitted the default method if need be. For a plain image, `noise_map.py` measures the noise.
`grid.py` and `flux_units.py` interpret the header.
"""
