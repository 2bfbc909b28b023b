"""The same steps over sections and slabs, on dask, with one section in memory at a time."""
