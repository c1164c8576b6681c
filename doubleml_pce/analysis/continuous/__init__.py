"""The analyses and checks of a continuous S."""
