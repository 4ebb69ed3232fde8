"""An unchopped map as one more term of the joint fit.

`build.py` adds it. `model.py` says what is assumed of it, and `calibration.py` measures that by the
comparisons with the frames in `comparison.py`. `pieces.py` then hands its pixels to the tiles, and `term.py`
adds it to the objective.
"""
