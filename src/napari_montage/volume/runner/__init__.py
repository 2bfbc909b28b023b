"""Run tasks on dask, and keep their results in the volume's folder."""
