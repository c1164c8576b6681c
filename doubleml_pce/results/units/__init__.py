"""The independent units behind a standard error: rows or clusters."""
