"""The error of a flux: by `kriging/` on an output of the default method, and else from `blanks.py`.

Both take the flux for a weighted sum of pixels, which `pixel_sum.py` defines.
"""
