"""Assumptions and the efficient influence function: NumPy in, NumPy out."""
