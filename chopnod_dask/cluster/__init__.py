"""Starting, joining and watching Dask clusters. `connect` and `monitor` do not import `distributed`."""
