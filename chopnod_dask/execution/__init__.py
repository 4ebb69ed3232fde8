"""Cutting a reconstruction into tiles and tasks, and running those on threads or on a cluster.

Start reading at `reconstruction.py`. The two ways to iterate are in `resident` and `staged`.
"""
