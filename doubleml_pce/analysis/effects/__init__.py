"""How large the effects are: on each scale, by the paper's other estimators, and seen as an instrument's."""
