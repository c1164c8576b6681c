"""From influence values to estimates, intervals, tests, tables and plots."""
