"""Starting, joining and watching Dask clusters.

Start reading at `connect.py`. Neither it nor `reporter.py` imports `distributed`, which is slow.
"""
