"""Effects on the whole distribution of the outcome."""
