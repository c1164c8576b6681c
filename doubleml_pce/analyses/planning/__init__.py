"""How many people a study needs: from the shares of the strata, or from a pilot."""
