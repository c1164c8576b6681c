"""The design of a study, and one package for each feature that it may have."""
