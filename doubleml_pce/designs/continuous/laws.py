"""Each row's law of a continuous S in one arm.

The covariates set the centre and the spread of the normal score of S, and its shape is that of the standardised
residuals. The result is mapped to the arm's own values of S, so ties, bounds and a mass at zero need no special case.
"""

from dataclasses import dataclass, replace

import numpy as np

from doubleml_pce.core.quantiles import ROUNDING, atoms_of, first_reaching, quantiles
from doubleml_pce.core.types import Array
from doubleml_pce.designs.continuous.copula import node_ranks, rank_cuts

#: The number of nodes under control and under treatment. Equal numbers would line the nodes up, and bias the shares.
_NODES = (24, 31)
#: A staggered node lies at one of so many places between its two cuts.
_PLACES = 256
#: A fitted spread is raised to this part of the arm's mean absolute residual.
_LEAST_SPREAD = 0.2
#: The map to the values of S is made from at most so many of the arm's rows.
MOST_POOLED = 50_000
#: An arm with more values of S keeps so many of its quantiles. The search for each node then stays in the cache.
MOST_VALUES = 20_000


def _support(s: Array, weights: Array) -> tuple[Array, Array]:
    """Return the values that a node can take, each with the mass up to it. They lie closest in the tails."""
    values, masses = atoms_of(s, weights)
    levels = np.cumsum(masses)
    if len(values) <= MOST_VALUES:
        return values, levels
    kept = np.unique(first_reaching(levels, rank_cuts(MOST_VALUES)))
    return values[kept], levels[kept]


@dataclass(frozen=True, eq=False)
class Law:
    """The laws of all rows, as if they were in one arm."""

    #: The arm's distinct values of S, or quantiles of them if they are very many.
    values: Array
    #: A latent value stands for the first of the ``values`` whose threshold it does not exceed.
    thresholds: Array
    #: The standardised residual at each node.
    shape: Array
    #: For each row, the centre and the spread of its latent values.
    centre: Array
    spread: Array
    #: If the nodes are staggered, the standardised residuals at each place, and the place that each row has.
    shapes: Array | None = None
    places: Array | None = None

    @classmethod
    def constant(cls, value: float, n_rows: int) -> "Law":
        """Return the law of an arm in which S has one value."""
        return cls(np.array([value]), np.array([np.inf]), np.zeros(1), np.zeros(n_rows), np.ones(n_rows))

    @classmethod
    def of(
        cls,
        arm: int,
        s: Array,
        scores: Array,
        weights: Array,
        centre: Array,
        spread: Array,
        *,
        staggered: bool,
        own_scale: bool,
    ) -> "Law":
        """Build an arm's laws from arrays for all rows. The ``weights`` are 0 outside the arm."""
        rows = np.flatnonzero(weights)
        errors = (scores - centre)[rows]
        floor = _LEAST_SPREAD * np.average(np.abs(errors), weights=weights[rows])
        spread = np.maximum(spread, max(floor, ROUNDING))
        ranks = node_ranks(_NODES[arm])
        shape = quantiles(errors / spread[rows], weights[rows], ranks)
        values, levels = _support(s[rows], weights[rows])
        law = cls(values, np.empty(0), shape, centre, spread)
        if staggered:
            cuts = rank_cuts(len(ranks))
            at_places = cuts[:-1] + np.outer((np.arange(_PLACES) + 0.5) / _PLACES, np.diff(cuts))
            places = np.random.default_rng(arm).integers(_PLACES, size=len(centre), dtype=np.int16)
            law = replace(law, shapes=quantiles(errors / spread[rows], weights[rows], at_places), places=places)

        if own_scale:
            # A latent value stands for the nearest value of S. Going by ranks would add their noise.
            order = rows[np.argsort(s[rows])]
            midpoints = np.interp((values[:-1] + values[1:]) / 2, s[order], scores[order])
            return replace(law, thresholds=np.r_[midpoints, np.inf])
        if len(rows) > MOST_POOLED:
            rows = np.random.default_rng(0).choice(rows, MOST_POOLED, replace=False)
        node_masses = np.diff(rank_cuts(len(ranks)))
        pool = atoms_of(law._latent(rows).ravel(), np.outer(weights[rows], node_masses).ravel())
        return replace(law, thresholds=_thresholds(*pool, levels))

    @property
    def n_nodes(self) -> int:
        """The number of nodes of each row."""
        return len(self.shape)

    def nodes(self, rows: Array) -> Array:
        """Return some rows' nodes, which rise along the last axis."""
        return self.values[np.searchsorted(self.thresholds, self._latent(rows))]

    def _latent(self, rows: Array) -> Array:
        shape = self.shape if self.shapes is None or self.places is None else self.shapes[self.places[rows]]
        return self.centre[rows, None] + self.spread[rows, None] * shape

    def take(self, rows: Array | slice) -> "Law":
        """Return the laws of some rows."""
        places = None if self.places is None else self.places[rows]
        return replace(self, centre=self.centre[rows], spread=self.spread[rows], places=places)


def _thresholds(atoms: Array, masses: Array, levels: Array) -> Array:
    """Return, for each level, the largest latent value whose mid-rank in a pool of atoms does not exceed it."""
    through = np.cumsum(masses)
    # The candidates are, in order, the value just below each atom and the atom itself.
    ranks = np.column_stack([through - masses, through - masses / 2]).ravel()
    candidates = np.column_stack([np.nextafter(atoms, -np.inf), atoms]).ravel()
    thresholds = candidates[np.searchsorted(ranks, levels + ROUNDING, side="right") - 1]
    thresholds[-1] = np.inf
    return thresholds
