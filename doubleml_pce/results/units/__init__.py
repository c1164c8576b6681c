"""The independent units behind a standard error: rows, clusters, or those of a survey's design."""
