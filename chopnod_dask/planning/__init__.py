"""Choosing the throws of an observation on a map of the field."""
