"""The small fits that measure each frame's model before the sky is fitted.

Start reading at `run.py`. It begins from `first_guess.py`. Between its rounds, `estimator.py` measures the
noise, the level and the stripes, and `aberrations.py` the beams. `large_object.py`, `hidden_source.py` and
`bumps.py` each settle one ambiguity. Before all that, `matching.py` finds each frame's offset and gain, and
in a mosaic `overlaps.py` and `reml.py` find the backgrounds.
"""
