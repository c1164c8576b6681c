"""Which models to fit on which rows; cross-fitting; tuning."""
