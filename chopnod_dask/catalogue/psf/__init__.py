"""The point spread function (PSF) of each image, from a star, a model or a stated width.

`choice.py` is the entry point. It gives each image a `Psf`, which `shape.py` defines, from the stars that
`star.py` cuts out of their images.
"""
