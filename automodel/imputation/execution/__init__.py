"""Where folds are fitted and kept: the cache, and a Dask cluster."""
