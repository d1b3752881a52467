"""Work on Dask: the job, its Zarr store, what a worker does, and the stages of a run."""
