"""The size of the effects: on each scale, by other estimators, through mediators, and with Z as an instrument."""
