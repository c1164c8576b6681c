"""The design of a survey: its strata or its replicate weights. Both change only the variance."""
