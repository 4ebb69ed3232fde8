"""Cutting a reconstruction into tiles and tasks, and running those on threads or on a cluster.

Start reading at `reconstruction.py`. The two ways to iterate are in `resident.py` and `staged.py`.

A *solve* takes one set of frames from a blank sky to the last iteration. The *driver* is the process that
the user started, and it runs a solve in *rounds*, each of which is one graph of a few seconds of tasks. These
are unrelated to the rounds in which the default method estimates its weights. Between tasks, arrays wait in a
*store*, which is memory or the scratch folder. A *piece* is one tile's share of an array.
"""
