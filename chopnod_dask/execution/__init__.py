"""Cutting a reconstruction into tiles and tasks, and running those on threads or on a cluster.

Start reading at `reconstruction.py`. `plan.py` chooses the tiles, `solve.py` iterates and `solution.py` makes
the images. The default method iterates as in `resident.py`, and the paper's as in `staged.py`. The tasks run
through `runner.py`. The tiles change no result beyond rounding, so the mathematics is all in `methods/`.

A *solve* takes one set of frames from a blank sky to the last iteration. The *driver* is the process that
the user started, and it runs a solve in *rounds*, each of which is one graph of a few seconds of tasks. These
are unrelated to the rounds in which the default method estimates its weights. Between tasks, arrays wait in a
*store*, which is memory or the scratch folder. A *piece* is one tile's share of an array.
"""
