"""One reader for each kind of column or table, Dask's too."""
