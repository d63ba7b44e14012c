"""Dask arrays: each chunk is a local layout on a worker, and only small products move."""
