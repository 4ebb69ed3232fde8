"""Choosing the throws of an observation on a map of the field.

Start reading at `run.py`. `chart.py` prepares the map, `search.py` proposes throws, and `forecast.py` scores
each.
"""
