"""An S that is any number."""
