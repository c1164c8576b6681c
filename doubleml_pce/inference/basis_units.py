"""The units behind the coefficients of a basis, for which a cluster's leverage is a matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from doubleml_pce._types import Array
from doubleml_pce.data.sample import Sample
from doubleml_pce.inference.units import DOMINANT, Leverage, Spread, Units, parts, row_factors

#: Below this total leverage a cluster's matrix is near enough to a multiple of the identity.
_SLIGHT = 0.01


@dataclass(frozen=True, eq=False)
class BasisUnits(Units):
    """Units for influence values of shape (coefficient, row). A basis of indicators gives each group's own."""

    #: For each cluster variable, the matrices that replace the factors of the clusters with notable leverage.
    matrices: tuple[dict[int, Array], ...] = ()

    @classmethod
    def on(
        cls, sample: Sample, masses: Sequence[Array], spread: Callable[[Any], Spread], basis: Array, back: Array
    ) -> "BasisUnits":
        """Find the units for an orthonormal ``basis``, whose coefficients ``back`` turns into the reported ones."""
        whitened = [basis @ _power(basis.T * mass @ basis, -0.5) * np.sqrt(mass)[:, None] for mass in masses]
        forth, by_variable, matrices, df = np.linalg.inv(back), [], [], []
        for name, codes in sample.clusters.items():
            traces = np.array([np.bincount(codes, (rows**2).sum(axis=1)) for rows in whitened])
            shares, own = traces / len(back), {}
            for cluster in np.flatnonzero(traces.max(axis=0) > _SLIGHT):
                control, treated = (rows.T @ rows for rows in (rows[codes == cluster] for rows in whitened))
                shares[:, cluster] = [np.linalg.eigvalsh(hat)[-1] for hat in (control, treated)]
                if shares[:, cluster].max() <= DOMINANT:
                    larger = (control + treated + _power((control - treated) @ (control - treated), 0.5)) / 2
                    own[int(cluster)] = back @ _power(np.eye(len(back)) - larger, -0.5) @ forth
            leverage = Leverage.of(codes, masses, partial(spread, name), shares)
            # A coefficient's variance comes from the rows in proportion to its squared partial regressor.
            spreads = ([np.bincount(codes, mass * (basis @ row) ** 2) for mass in masses] for row in back)
            df.append([leverage.df(parts(np.array(own))) for own in spreads])
            by_variable.append(leverage)
            matrices.append(own)
        factors = tuple(each.factors for each in by_variable)
        return cls(sample, np.min(df, axis=0), factors, row_factors(by_variable), tuple(matrices))

    def _cluster_sums(self, rows: Array) -> list[Array]:
        corrected = []
        for codes, factors, matrices in zip(self.sample.clusters.values(), self.factors, self.matrices, strict=True):
            sums = np.array([np.bincount(codes, row) for row in rows])
            corrected.append(sums * factors)
            for cluster, matrix in matrices.items():
                corrected[-1][:, cluster] = matrix @ sums[:, cluster]
        return corrected


def _power(matrix: Array, exponent: float) -> Array:
    """Raise a symmetric matrix to a power, leaving out the directions in which it is zero up to rounding."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-12 * max(values[-1], 1e-300)
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T
