"""The range of each effect without principal ignorability."""
