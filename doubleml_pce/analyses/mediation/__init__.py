"""The parts of each effect that do and do not pass through mediators."""
