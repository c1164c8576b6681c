"""How the nuisances are learned: jobs, stacking, tuning, Dask and the batched bootstrap."""
