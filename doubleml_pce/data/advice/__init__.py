"""The lines that a message offers to paste."""
