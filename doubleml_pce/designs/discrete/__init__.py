"""An S with two or more levels, which may exist in one arm only."""
