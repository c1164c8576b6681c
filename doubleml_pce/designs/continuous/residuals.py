"""The score for a continuous S.

It is linear in the function h(s1, s0) that defines a stratum or a term of a projection. So each row is a set of pairs
(s1, s0) with signed weights, and its delta and phi are weighted sums of h. The rows are worked through in blocks.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from doubleml_pce.core.types import Array
from doubleml_pce.designs.continuous.copula import StrataCorrelation, copula_tables
from doubleml_pce.designs.continuous.laws import Law
from doubleml_pce.scores.layout import Layout
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.score import PCEScore, StratumScore, stratum_score

RISES = "rises"
STAYS = "stays"
FALLS = "falls"
#: So many rows' pairs are held at once. They then fit in the processor's cache.
_BLOCK = 64

#: From S under treatment and under control, it returns the values of several functions along a new first axis.
Functions: TypeAlias = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class ChangeLayout(Layout):
    """The three strata of a continuous S, by how treatment changes it. Each is seen in the whole of both arms."""

    #: A change counts as none unless it exceeds this.
    margin: float = 0.0

    @classmethod
    def within(cls, margin: float) -> "ChangeLayout":
        """Lay out the strata."""
        return cls(dict.fromkeys([RISES, STAYS, FALLS], ((0, 0), (1, 0))), levels=(0,), margin=margin)

    @property
    def reach(self) -> float:
        """The margin, widened so that rounding cannot put a change of exactly that size beyond it."""
        return self.margin * (1 + 1e-9)

    def step(self, stratum: str) -> int:
        return {RISES: 1, STAYS: 0, FALLS: -1}[stratum]

    def indicators(self, s1: Array, s0: Array) -> Array:
        """Mark the pairs of each stratum."""
        change = s1 - s0
        rises = change > self.reach
        falls = change < -self.reach
        return np.array([rises, ~(rises | falls), falls], dtype=float)


class Surface(NamedTuple):
    """Each row's mean outcome in one arm, as a function of S that is linear between the points of a grid."""

    grid: Array
    #: One row for each row of the sample, and one column for each point.
    means: Array

    def at(self, s: Array, rows: Array) -> Array:
        """Return the mean outcome of some rows, each at several values of S."""
        position = np.interp(s, self.grid, np.arange(len(self.grid)))
        below = position.astype(int)
        above = np.minimum(below + 1, len(self.grid) - 1)
        lower = self.means[rows[:, None], below]
        return lower + (position - below) * (self.means[rows[:, None], above] - lower)

    def at_observed(self, s: Array) -> Array:
        """Return each row's mean outcome at one value of S."""
        return self.at(s[:, None], np.arange(len(s)))[:, 0]


class Totals(NamedTuple):
    """The parts of the score for several functions h, each of shape (function, row)."""

    e: Array
    delta: Array
    #: Under control and under treatment, along one more first axis.
    phi: Array
    #: The mean of h given the row's own S, by which its outcome's residual counts.
    given_s: Array
    #: If asked for, delta of each product of two functions, of shape (row, function, function).
    products: Array | None


@dataclass(frozen=True, eq=False, kw_only=True)
class ContinuousResiduals(Residuals):
    """Residuals in which each arm is one cell, and ``mu`` is the mean outcome at the row's own S."""

    layout: ChangeLayout
    s_values: Array
    #: Under control and under treatment.
    laws: tuple[Law, Law]
    surfaces: tuple[Surface, Surface]
    #: The totals of the three strata under the last correlation that was used.
    _of_strata: dict[float, Totals] = field(default_factory=dict, init=False, repr=False)

    def take(self, rows: Array | slice) -> "ContinuousResiduals":
        laws = tuple(law.take(rows) for law in self.laws)
        surfaces = tuple(Surface(grid, means[rows]) for grid, means in self.surfaces)
        return self._taken(rows, s_values=self.s_values[rows], laws=laws, surfaces=surfaces)

    def correlation(self, score: PCEScore) -> float:
        """Return the score's correlation. It plays no part if S is constant in an arm."""
        is_two_sided = all(law.n_nodes > 1 for law in self.laws)
        model = score.strata_model
        return float(model.rho) if is_two_sided and isinstance(model, StrataCorrelation) else 0.0

    def of_strata(self, rho: float) -> Totals:
        """Return the totals of the layout's strata."""
        totals = self._of_strata.get(rho)
        if totals is None:
            totals = self.totals_of(self.layout.indicators, len(self.layout.strata), rho)
            self._of_strata.clear()
            self._of_strata[rho] = totals
        return totals

    def totals_of(self, functions: Functions, n_functions: int, rho: float, products: bool = False) -> Totals:
        """Score some functions of the pair (s1, s0)."""
        n_rows = len(self.z)
        e, delta, given_s = np.empty((3, n_functions, n_rows))
        phi = np.empty((2, n_functions, n_rows))
        of_products = np.empty((n_rows, n_functions, n_functions)) if products else None
        for arm, rows in self._blocks():
            pairs = self._pairs(arm, rows, rho)
            # The axes are the function, the row, the point in the row's arm, and the node in the other arm.
            h = functions(pairs.s1, pairs.s0)
            weighted = h * pairs.weights
            by_point = weighted @ np.ones(h.shape[3])
            by_node = np.ones(h.shape[2]) @ weighted
            e[:, rows] = h[:, :, :-1].reshape(n_functions, len(rows), -1) @ pairs.masses.ravel()
            delta[:, rows] = by_node.sum(axis=2)
            given_s[:, rows] = (h[:, :, -1] * pairs.given_s).sum(axis=2)
            phi[arm][:, rows] = (by_point * pairs.mu_of_points).sum(axis=2)
            phi[1 - arm][:, rows] = (by_node * pairs.mu_of_nodes).sum(axis=2)
            if of_products is not None:
                flat = (n_functions, len(rows), -1)
                of_products[rows] = weighted.reshape(flat).swapaxes(0, 1) @ h.reshape(flat).transpose(1, 2, 0)
        for arm in (0, 1):
            phi[arm] += given_s * self.residual((arm, 0))
        return Totals(e, delta, phi, given_s, of_products)

    def node_changes(self, rows: Array, rho: float) -> tuple[Array, Array]:
        """Return the change at each pair of nodes of some rows, and the pairs' masses, which all rows share."""
        control, treated = (law.nodes(rows) for law in self.laws)
        masses = copula_tables(treated.shape[1], control.shape[1], rho).masses
        return treated[:, :, None] - control[:, None, :], masses

    def _blocks(self) -> Iterator[tuple[int, Array]]:
        for arm in (0, 1):
            rows = np.flatnonzero(self.z == arm)
            # Where an arm has a single node a row has few pairs, so more rows fit.
            size = _BLOCK if all(law.n_nodes > 1 for law in self.laws) else 8 * _BLOCK
            for start in range(0, len(rows), size):
                yield arm, rows[start : start + size]

    def _pairs(self, arm: int, rows: Array, rho: float) -> "_Pairs":
        nodes = self.laws[arm].nodes(rows)
        other_nodes = self.laws[1 - arm].nodes(rows)
        tables = copula_tables(nodes.shape[1], other_nodes.shape[1], rho)
        s = self.s_values[rows, None]
        position = (nodes <= s).sum(axis=1)
        weights = tables.corrections[position] * self.ipw[arm][rows, None, None]
        weights[:, :-1] += tables.masses

        # If S equals some nodes, it is distributed over their ranks, and does not lie at a cut.
        of_ties = (nodes == s) @ tables.masses
        tied_mass = of_ties.sum(axis=1, keepdims=True)
        given_s = np.divide(of_ties, tied_mass, out=tables.conditional[position], where=tied_mass > 0)

        points = np.hstack([nodes, s])
        in_arm, in_other = np.broadcast_arrays(points[:, :, None], other_nodes[:, None, :])
        s1, s0 = (in_arm, in_other) if arm == 1 else (in_other, in_arm)
        mu_of_points = self.surfaces[arm].at(points, rows)
        mu_of_nodes = self.surfaces[1 - arm].at(other_nodes, rows)
        return _Pairs(s1, s0, weights, tables.masses, given_s, mu_of_points, mu_of_nodes)


class _Pairs(NamedTuple):
    """A block of rows of one arm. Each pairs its points, which are its nodes and its own S, with the other arm's."""

    s1: Array
    s0: Array
    #: The signed weights whose sum with h is delta.
    weights: Array
    #: The masses of the pairs of nodes, whose sum with h is e.
    masses: Array
    #: V, the law of the other arm's node given the row's own S.
    given_s: Array
    mu_of_points: Array
    mu_of_nodes: Array


@dataclass(frozen=True, eq=False)
class RegionScore(StratumScore):
    """One stratum's parts of the score, where it is a region of pairs (s1, s0)."""

    phi_by_arm: Array
    given_s: Array

    def phi(self, arm: int) -> Array:
        return self.phi_by_arm[arm]

    def outcome_weights(self, arm: int) -> Array:
        return self.given_s * self.residuals.ipw[arm]

    def weights(self, arm: int) -> Array:
        return self.outcome_weights(arm)


@stratum_score.register
def _region_score(residuals: ContinuousResiduals, score: PCEScore, stratum: str) -> StratumScore:
    totals = residuals.of_strata(residuals.correlation(score))
    k = list(residuals.layout.strata).index(stratum)
    return RegionScore(score, residuals, stratum, totals.e[k], totals.delta[k], totals.phi[:, k], totals.given_s[k])
