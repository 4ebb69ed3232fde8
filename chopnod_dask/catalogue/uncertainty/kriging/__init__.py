"""Solving for a flux on the residuals of a fit. `estimator.py` states the equations; read it first."""
