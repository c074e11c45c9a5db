"""Running jobs on local cores or a Dask cluster, and storing their runs."""
