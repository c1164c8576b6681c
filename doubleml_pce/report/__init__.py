"""A fit, described for people."""
