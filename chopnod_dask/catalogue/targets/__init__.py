"""What to measure: tables of positions and regions, and the masks that they become on an image.

Positions pass from `position_files.py` through `positions.py` to `circles.py`, and regions from `ds9.py` to
`outlines.py`, which draws them with `figures.py`. Both end as `Masks`, which `circles.py` defines.
"""
