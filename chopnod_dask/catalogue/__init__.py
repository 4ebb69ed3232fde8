"""Photometry: images and positions or regions in, and a table of fluxes with errors out.

To follow one flux and its error, read three functions, each of which leads to the next.

1. `Job.measure` in `make_catalogue.py` lists all that is done to one image.
2. `Field.measure` in `fluxes/field.py` has the apertures measured, and makes their rows in a unit of flux.
3. `Photometer.measure` in `fluxes/photometer.py` sums each aperture and takes off its background. It gets the
   error from `uncertainty/`: on an output of `reconstruct` from `kriging/estimator.py`, which also corrects
   the flux, and on any other image from `blanks.py`.

The rest serves those three. `inputs.py` and `images/` open the images, `targets/` turns positions and regions
into weights on pixels, and `psf/` adds the columns of point sources. `stacking.py` joins the images' tables,
which `output.py` writes and `plot.py` draws. `workers.py` and `stored.py` change no number: they only share
the work among threads or a cluster, and keep a survey's results.
"""
