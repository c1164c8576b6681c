"""Whether to believe a fit: overlap, balance, who is in each stratum, and strata that are too small."""
