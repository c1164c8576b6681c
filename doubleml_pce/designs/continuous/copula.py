"""The Gaussian copula between S under treatment and S under control, on a fixed grid of ranks.

A row's law of S in an arm is a few nodes, whose masses are the same for all rows. So a few tables serve every row.
"""

from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import ClassVar

import numpy as np
from scipy.special import ndtr, ndtri

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array
from doubleml_pce.scores.assumption import Assumption
from doubleml_pce.scores.strata import StrataModel

_LARGEST_RHO = 0.95
_QUADRATURE_POINTS = 48


@dataclass(frozen=True, eq=False, repr=False)
class StrataCorrelation(StrataModel):
    """How a continuous S under treatment goes with the same person's S under control.

    Given the covariates, the two have a Gaussian copula, as in Lu, Jiang and Ding, *Principal stratification with
    continuous post-treatment variables*. No data can show its correlation, so try several values.

    Parameters
    ----------
    rho : float
        The correlation of the two normal scores, from -0.95 to 0.95. At 0 a person's rank under control says nothing
        of their rank under treatment. Near 1 they keep their rank.

    Examples
    --------
    >>> from doubleml_pce import PCEScore, StrataCorrelation
    >>> PCEScore(StrataCorrelation(0.5))
    PCEScore(StrataCorrelation(rho=0.5), PrincipalIgnorability())
    """

    rho: float
    direction: ClassVar[None] = None  # type: ignore[misc]
    is_continuous = True
    # The effects are smooth in a correlation, and each point takes a pass over all pairs of nodes.
    scan_points = 9

    def __post_init__(self) -> None:
        is_number = isinstance(self.rho, Real) and not isinstance(self.rho, bool)
        if not is_number or not abs(self.rho) <= _LARGEST_RHO:
            raise RefusalError(
                f"rho of StrataCorrelation must be one number from -{_LARGEST_RHO} to {_LARGEST_RHO}, but is "
                f"{self.rho!r}. To try several, call sensitivity(StrataCorrelation, rho=[...]).",
                "bad_argument",
            )

    def starting_point(self, fitted: Assumption) -> float:
        """No correlation is neutral, so departures are from the fit's own."""
        return float(fitted.parameters["rho"]) if isinstance(fitted, StrataCorrelation) else self.neutral

    def following(self, earlier: StrataModel) -> StrataModel:
        return self


def rank_cuts(n_nodes: int) -> Array:
    """Return the ranks u, from 0 to 1, between which the nodes lie. They are closer in the tails."""
    cuts = np.sin(np.pi * np.arange(n_nodes + 1) / (2 * n_nodes)) ** 2
    cuts[-1] = 1.0
    return cuts


def node_ranks(n_nodes: int) -> Array:
    """Return the ranks v of the nodes themselves."""
    cuts = rank_cuts(n_nodes)
    return (cuts[:-1] + cuts[1:]) / 2


@dataclass(frozen=True, eq=False)
class CopulaTables:
    """The tables for the rows of one arm, which has K nodes, where the other arm has K'.

    A row's ``position`` is the number of its own nodes that do not exceed its S.
    """

    #: P, of shape (K, K'): the mass of each pair of nodes.
    masses: Array
    #: W, of shape (K + 1, K'): by position, the law of the other arm's node.
    conditional: Array
    #: Of shape (K + 1, K + 1, K'): by position, the weights on the pairs whose sum is the residual r. The last line
    #: pairs the row's own S with the other arm's nodes.
    corrections: Array


@lru_cache(maxsize=64)
def copula_tables(n_nodes: int, n_other_nodes: int, rho: float) -> CopulaTables:
    """Work out the tables for one correlation."""
    cuts = rank_cuts(n_nodes)
    other_cuts = rank_cuts(n_other_nodes)
    masses = np.diff(np.diff(_copula(cuts, other_cuts, rho), axis=0), axis=1)

    ranks = node_ranks(n_nodes)
    given = ndtri(np.r_[ranks[0], cuts[1:-1], ranks[-1]])
    conditional = np.diff(ndtr((ndtri(other_cuts) - rho * given[:, None]) / np.sqrt(1 - rho**2)), axis=1)

    corrections = np.zeros((n_nodes + 1, n_nodes + 1, n_other_nodes))
    inner = np.arange(1, n_nodes)
    for position, table in enumerate(corrections):
        # Each inner cut moves mass between its two nodes, by the residual of S lying above it.
        moved = ((inner < position) - (1 - cuts[inner]))[:, None] * conditional[inner]
        table[inner] += moved
        table[inner - 1] -= moved
        # The remainder is the step from the last node that was reached to S itself.
        table[-1] += conditional[position]
        table[max(position, 1) - 1] -= conditional[position]
    return CopulaTables(np.maximum(masses, 0), conditional, corrections)


def _copula(first: Array, second: Array, rho: float) -> Array:
    """Return the copula at each pair of cuts, by integrating its derivative in the angle arcsin(rho)."""
    points, weights = np.polynomial.legendre.leggauss(_QUADRATURE_POINTS)
    half_angle = np.arcsin(rho) / 2
    angles = half_angle * (points + 1)
    h = ndtri(first[1:-1])[:, None, None]
    k = ndtri(second[1:-1])[None, :, None]
    density = np.exp(-(h**2 + k**2 - 2 * h * k * np.sin(angles)) / (2 * np.cos(angles) ** 2))
    copula = np.outer(first, second)
    copula[1:-1, 1:-1] += half_angle * density @ weights / (2 * np.pi)
    return copula
