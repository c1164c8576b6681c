"""The size of the effects: on each scale, and on other outcomes."""
