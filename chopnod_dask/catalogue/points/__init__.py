"""Point-source photometry: fluxes and sizes from fits of the PSF. docs/psf.md has the equations.

`columns.py` and `hidden.py` are the entry points. The first adds the fit's columns to an image's table, and
the second finds the sources that brighter ones hide. Both cut the image into fixed tiles, each of which
`tile.py` takes through these steps:

1. `scene.py` fits each source together with its neighbours, and keeps the image less all of them.
   `rendering.py` draws a source, and `surroundings.py` allows for the noise and the emission around it.
2. `search.py` finds the sources that nobody listed, on what is left.
3. `results.py` turns each source's last equations into its flux, its size and their errors.
4. `beams.py` corrects the fluxes of sources whose beams fall on each other.
"""
