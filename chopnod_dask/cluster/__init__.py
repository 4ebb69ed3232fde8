"""Starting, joining and watching Dask clusters.

Start reading at `connect.py`. Neither it nor `dashboard/reporter.py` imports `distributed`, which is slow.
"""
