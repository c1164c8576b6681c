"""The effects under an omitted confounder of the treatment."""
