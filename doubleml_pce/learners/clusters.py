"""How much less a clustered sample says about a term than as many independent rows would."""

import numpy as np
from scipy import sparse

from doubleml_pce.core.correlation import intracluster_correlation
from doubleml_pce.core.types import Array


class Clustering:
    """Rows whose scores have one correlation within a cluster. A covariate of the cluster then counts once for it."""

    def __init__(self, groups: Array, score: Array, information: Array) -> None:
        n = len(groups)
        self.groups = groups
        self.information = information
        self.spread = np.sqrt(information)
        self.correlation = intracluster_correlation(score, self.spread, groups)
        self.sums = sparse.csc_array((self.spread, groups, np.arange(n + 1)), shape=(groups.max() + 1, n))

    def inflation(self, columns: Array) -> Array:
        """Return the design effect on each column's statistic, which is never taken to be below 1."""
        between = ((self.sums @ columns) ** 2).sum(axis=0) / (self.information @ columns**2 + 1e-300)
        return 1 + self.correlation * np.maximum(between - 1, 0)

    def whitened(self, score: Array) -> Array:
        """Return the scores with their cluster means shrunk to what independent rows would show."""
        sizes = np.maximum(np.bincount(self.groups), 1)
        shrinkage = 1 - (1 + self.correlation * (sizes - 1)) ** -0.5
        means = np.bincount(self.groups, score) / np.maximum(np.bincount(self.groups, self.information), 1e-300)
        return score - self.information * (shrinkage * means)[self.groups]
