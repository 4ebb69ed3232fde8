"""Finding sources, measuring their fluxes with errors and flags, and calibrating them.

`field.py` makes an image's table from what `photometer.py` measures. `flags.py` and `blends.py` flag the
rows, and `standard.py` calibrates them. `detection.py` finds sources, and `source_lists.py` joins several
images' lists.
"""
