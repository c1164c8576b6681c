"""Which cells and strata a study has, its grid of time, its folds, and the nuisances' keys."""
