"""The beam pattern that a frame's own sources show, or none. docs/throws.md describes the test.

`search.py` splits a frame into `octaves.py`'s scales of detail, and has `detection.py` test each of them.
"""
