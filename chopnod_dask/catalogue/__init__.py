"""Aperture photometry: images and positions or regions in, and a table of fluxes with errors out.

`make_catalogue.py` is the entry point. It has `workers.py` run the steps in `per_image.py` on each image, and
`stored.py` keeps their results for a survey. One flux and its error come about in these steps:

1. `images/maps.py` opens the image, with its noise and with what a fit has kept of each frame. An output
   of one of the paper's methods is first fitted again, by `images/refit.py`.
2. `targets/` turns a position or a region into a mask, which says how much of each pixel is in the aperture
   and which pixels are its background. Without positions, `fluxes/detection.py` finds the sources.
3. `fluxes/photometer.py` sums the aperture, takes off the background's median, and sets the flags.
4. `uncertainty/` gives the error. On an output, `kriging/estimator.py` solves for the
   flux again and gives its error with it. On any other image, `blanks.py` measures blank apertures.
5. `fluxes/field.py` converts the sum to a unit of flux, applies a standard star, and makes the row.
6. `table/` stacks the rows of all images, and writes and draws them.
"""
