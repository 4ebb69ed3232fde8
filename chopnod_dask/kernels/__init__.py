"""Numba loops on plain arrays: serial, cached, and free of the GIL."""
