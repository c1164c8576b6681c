"""The units behind the coefficients of a basis, for which a cluster's leverage is a matrix."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Sample
from doubleml_pce.results.units.base import DOMINANT, Leverage, Spread, Units, parts, row_factors

#: Below this total leverage a cluster's matrix is near enough to a multiple of the identity.
_SLIGHT = 0.01


@dataclass(frozen=True, eq=False)
class BasisUnits(Units):
    """Units for influence values of shape (coefficient, row). A basis of indicators gives each group's own."""

    #: For each cluster variable, the matrices that replace the factors of the clusters with notable leverage.
    matrices: tuple[dict[int, Array], ...] = ()

    @classmethod
    def on(
        cls, sample: Sample, masses: Sequence[Array], spread: Callable[[Hashable], Spread], basis: Array, back: Array
    ) -> "BasisUnits":
        """Find the units for an orthonormal ``basis``, whose coefficients ``back`` turns into the reported ones."""
        whitened = [basis @ _power(basis.T * mass @ basis, -0.5) * np.sqrt(mass)[:, None] for mass in masses]
        by_variable = []
        matrices = []
        df = []
        for name, codes in sample.clusters.items():
            shares, corrections = _leverages(codes, whitened, back)
            leverage = Leverage.of(codes, masses, partial(spread, name), shares)
            by_variable.append(leverage)
            matrices.append(corrections)
            df.append([leverage.df(_variance_shares(codes, masses, basis @ row)) for row in back])
        factors = tuple(leverage.factors for leverage in by_variable)
        return cls(sample, np.min(df, axis=0), factors, row_factors(by_variable), tuple(matrices))

    def _cluster_sums(self, rows: Array) -> list[Array]:
        corrected = []
        for codes, factors, matrices in zip(self.sample.clusters.values(), self.factors, self.matrices, strict=True):
            sums = np.array([np.bincount(codes, row) for row in rows])
            corrected.append(sums * factors)
            for cluster, matrix in matrices.items():
                corrected[-1][:, cluster] = matrix @ sums[:, cluster]
        return corrected


def _leverages(codes: Array, whitened: list[Array], back: Array) -> tuple[Array, dict[int, Array]]:
    """Return each cluster's largest leverage in each arm, and the matrices that correct the notable clusters' sums."""
    n_columns = len(back)
    forth = np.linalg.inv(back)
    traces = np.array([np.bincount(codes, (rows**2).sum(axis=1)) for rows in whitened])
    shares = traces / n_columns
    corrections = {}
    for cluster in np.flatnonzero(traces.max(axis=0) > _SLIGHT):
        in_cluster = [rows[codes == cluster] for rows in whitened]
        control, treated = (rows.T @ rows for rows in in_cluster)
        shares[:, cluster] = [np.linalg.eigvalsh(hat)[-1] for hat in (control, treated)]
        if shares[:, cluster].max() <= DOMINANT:
            # This is max(a, b) = (a + b + |a - b|) / 2, for matrices.
            difference = control - treated
            larger = (control + treated + _power(difference @ difference, 0.5)) / 2
            corrections[int(cluster)] = back @ _power(np.eye(n_columns) - larger, -0.5) @ forth
    return shares, corrections


def _variance_shares(codes: Array, masses: Sequence[Array], partial_regressor: Array) -> Array:
    """Return each cluster's share of a coefficient's variance, by arm. A row adds its squared partial regressor."""
    return parts(np.array([np.bincount(codes, mass * partial_regressor**2) for mass in masses]))


def _power(matrix: Array, exponent: float) -> Array:
    """Raise a symmetric matrix to a power, leaving out the directions in which it is zero up to rounding."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-12 * max(values[-1], 1e-300)
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T
