"""Weights that balance the covariates exactly."""
