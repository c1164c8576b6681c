"""The names under which the nuisances are known. A role is the argument of the model that gives a learner."""

from doubleml_pce.core.types import Cell

#: The role of the propensity.
TREATMENT = "ml_m"


def key_of(role: str, *levels: int) -> str:
    """Return the name in ``predictions`` of a role's nuisance for an arm or a cell."""
    return role + "".join(map(str, levels))


def principal_score_key(n_levels: int, z: int, s: int) -> str:
    """Return the name of an arm's probability that S reaches the level ``s``, given that it reaches the one below."""
    if n_levels > 2:
        return key_of("ml_r", z, s)
    return key_of("ml_r", z)


def residual_key(cell: Cell) -> str:
    """Return the key under which a fit keeps a cell's residual, where that is not simply the outcome minus its mean."""
    return f"{key_of('ml_g', *cell)} residual"


def spread_key(z: int) -> str:
    """Return the name of an arm's model for the spread of a continuous S."""
    return f"{key_of('ml_r', z)}_scale"
