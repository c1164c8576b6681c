"""An outcome, or S, that is missing at random."""
