"""The public functions and classes, with the steps that the command shares with them.

Each file names the functions that it holds. `arguments.py`, `images.py` and `keywords.py` serve them all:
they turn Python's objects into the options and images that the command would pass on.
"""
