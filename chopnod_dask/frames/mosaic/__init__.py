"""Laying frames on one grid, in one unit."""
