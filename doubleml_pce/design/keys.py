"""The names under which the nuisances are known."""

from doubleml_pce._types import Cell

TREATMENT = "ml_m"


RANDOMIZED = "randomized"


def key_of(role: str, *levels: int) -> str:
    """Return the name in ``predictions`` of a role's nuisance for an arm or a cell."""
    return role + "".join(map(str, levels))


def climb_key(n_levels: int, z: int, s: int) -> str:
    """Return the name of an arm's probability of reaching a level from the one below."""
    return key_of("ml_r", *(z, s)[: 1 + (n_levels > 2)])


def residual_key(cell: Cell) -> str:
    """Return the key under which a fit keeps a cell's residual, where that is not simply the outcome minus its mean."""
    return f"{key_of('ml_g', *cell)} residual"
