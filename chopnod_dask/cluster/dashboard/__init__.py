"""What a cluster shows of a run: our page in Dask's dashboard, and Dask's performance report."""
