"""The reconstruction methods, each written once as a step on a block of sky.

`registry.py` builds the one that the settings name. `joint/` is the default, and `paper/` has the published
ones. `base.py` and `resident.py` define what `execution/` asks of a method.
"""
