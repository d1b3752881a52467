"""The Zarr store: its plan of partitions, its layout and chunks, where it lives, its lock, and reading it."""
