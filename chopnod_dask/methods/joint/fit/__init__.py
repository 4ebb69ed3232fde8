"""The objective of the default method, and its minimisation.

`objective.py` states what is minimised; read it first. `prior.py` sets its penalties, `minimiser.py` takes
the steps, whose lengths `curvature.py` bounds, and `continuation.py` holds the loop that calls them all.
`state.py` holds the unknowns, and `adaptation.py` suits the prior and the loop to the field.

Everything here is in the fit's unit, which is the typical noise of a pixel.
"""
