"""What each instrument's files mean: how to form the chop-nod difference, its scale and its throw.

`registry.py` sends a file to its reader, whose interface is in `base.py`. The repeats of a raw observation
are judged in `repeats.py` and averaged in `stacking.py`. Each other file is one reader.
"""
