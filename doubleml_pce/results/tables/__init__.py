"""The table for a paper: its names, its cells, and how it is written for LaTeX and Word."""
