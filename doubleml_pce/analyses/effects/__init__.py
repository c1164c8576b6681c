"""The size of the effects: on each scale, on other outcomes, and with Z as an instrument."""
