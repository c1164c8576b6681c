"""The variance of the leftover bias with large clusters, whose pairs of rows are too many to form."""

from types import SimpleNamespace

import numpy as np
from scipy import sparse

from doubleml_pce.analyses.audit.leftover import _Pairs


def test_the_variance_is_that_of_the_sums_over_pairs_of_clusters():
    rng = np.random.default_rng(0)
    codes = rng.integers(6, size=80)
    columns = rng.normal(size=(80, 5))
    first, second = rng.normal(size=(2, 3, 80))
    members = np.eye(6)[codes]
    terms = members.T @ ((columns @ columns.T) * (first.T @ second)) @ members
    expected = np.square(np.triu(terms + terms.T, 1)).sum()

    def variance(copies):
        tiled = np.tile(columns, (copies, 1))
        basis = SimpleNamespace(blocks=[tiled[:, :2], sparse.csr_array(tiled[:, 2:])])
        pairs = _Pairs(basis, np.arange(len(tiled)), [np.tile(codes, copies)])
        return pairs.variance(np.tile(first, copies), np.tile(second, copies))

    # A matrix of all pairs of 400,000 rows would fit in no memory.
    np.testing.assert_allclose([variance(1), variance(5000) / 5000**4], expected)
