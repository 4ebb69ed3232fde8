"""The point spread function (PSF), and the fluxes and sizes from its fits. docs/psf.md has the equations.

`choice.py` gives each image a `Psf`, which `shape.py` defines, from the stars that `star.py` cuts out.
`columns.py` then adds the fit's columns to the image's table, in these steps:

1. `tile.py` cuts the image into fixed tiles, and finds in each the sources that nobody listed.
2. `scene.py` fits each source together with its neighbours, and keeps the image less all of them.
   `surroundings.py` allows for the noise and the emission around a source.
3. `results.py` turns each source's last normal equations into its flux, its size and their errors.
   On an output, `beam_overlaps.py` corrects those for sources that lie a throw apart.
"""
