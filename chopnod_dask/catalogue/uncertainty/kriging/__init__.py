"""Solving for a flux on the residuals of a fit. `estimator.py` states the equations; read it first.

Kriging is the best linear unbiased prediction of one quantity from others that are correlated with it. Here
it predicts the flux that the fitted sky has missed, and gives the variance of that prediction.

`planes.py` prepares the images, `source.py` the fitted flux and shape, and `equations.py` the covariances.
`tuning.py` holds the chosen numbers. `batches.py` only groups the work.
"""
