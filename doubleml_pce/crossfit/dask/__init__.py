"""Cross-fitting on a table that stays on its Dask cluster."""
