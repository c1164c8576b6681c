"""How the effects vary with the covariates."""
