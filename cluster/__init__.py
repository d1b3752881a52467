"""Work on Dask: the plan of partitions, what a worker does, and the Zarr store."""
