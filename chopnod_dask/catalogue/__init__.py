"""Photometry: images and positions or regions in, and a table of fluxes with errors out.

To follow one flux and its error, read three functions, each of which leads to the next.

1. `ImageJob.measure` in `make_catalogue.py` lists all that is done to one image.
2. `Field.measure` in `fluxes/field.py` has the apertures measured, and makes their rows in a unit of flux.
3. `Photometer.measure` in `fluxes/photometer.py` sums each aperture and takes off its background. It gets the
   error from `uncertainty/`: on an output of `reconstruct` from `kriging/estimator.py`, which also replaces
   the flux, and on any other image from `blanks.py`.

Without positions, `Field.find` first finds the sources, and measures them by that third step to judge them.

The rest serves those three. `inputs.py` and `images/` open the images, `targets/` turns positions and regions
into weights on pixels, and `psf/` adds the columns of point sources. `stacking.py` joins the images' tables,
`radius_choice.py` and `side_by_side.py` rearrange the rows on request, `output.py` writes them and `plot.py`
draws them. `workers.py` and `stored.py` change no number: they share the work, and keep a survey's results.

A *place* is a position at which apertures are centred, and its *window* is the box of pixels that holds them.
A *ring* is the annulus of the background. A *plain image* is any image but a whole output of `reconstruct`.
"""
