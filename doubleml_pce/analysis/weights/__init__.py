"""Other populations, and standard errors that allow for the fitting of parametric models."""
