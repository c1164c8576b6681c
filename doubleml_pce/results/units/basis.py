"""The units behind the coefficients of a basis, for which a cluster's leverage is a matrix."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Sample
from doubleml_pce.results.units.base import DOMINANT, Leverage, Spread, Units, parts, row_factors
from doubleml_pce.results.units.surveys import Weighing

#: Below this total leverage a cluster's matrix is near enough to a multiple of the identity.
_SLIGHT = 0.01


class _Corrections(NamedTuple):
    """The matrices I + Q A Q' that replace the factors of some clusters. Q has no more columns than one has rows."""

    clusters: Array
    #: Q and A, along a first axis of the clusters. They act on the coefficients of the orthonormal basis.
    directions: Array
    additions: Array


@dataclass(frozen=True, eq=False)
class BasisUnits(Units):
    """Units for influence values of shape (coefficient, row). A basis of indicators gives each group's own."""

    #: For each cluster variable, the corrections of the clusters with notable leverage, grouped by their size.
    corrections: tuple[list[_Corrections], ...] = ()
    back: Array | None = None

    @classmethod
    def on(
        cls, sample: Sample, masses: Sequence[Array], spread: Callable[[Hashable], Spread], basis: Array, back: Array
    ) -> "BasisUnits":
        """Find the units for an orthonormal ``basis``, whose coefficients ``back`` turns into the reported ones."""
        whitened = _whitened(basis, masses)
        squared_regressors = np.square(back @ basis.T)
        by_variable = []
        corrections = []
        df = []
        for name, codes in sample.clusters.items():
            shares, of_variable = _leverages(codes, whitened, masses)
            leverage = Leverage.of(codes, masses, partial(spread, name), shares)
            by_variable.append(leverage)
            corrections.append(of_variable)
            df.append([leverage.df(_variance_shares(codes, masses, squares)) for squares in squared_regressors])
        factors = tuple(leverage.factors for leverage in by_variable)
        return cls(sample, np.min(df, axis=0), factors, row_factors(by_variable), tuple(corrections), back)

    def _cluster_sums(self, rows: Array) -> list[Array]:
        assert self.back is not None
        corrected = []
        by_variable = zip(self.sample.clusters.values(), self.factors, self.corrections, strict=True)
        for codes, factors, corrections in by_variable:
            sums = np.array([np.bincount(codes, row) for row in rows])
            corrected.append(sums * factors)
            orthonormal = np.linalg.solve(self.back, sums).T[:, :, None] if corrections else sums
            for clusters, directions, additions in corrections:
                added = directions @ (additions @ (directions.mT @ orthonormal[clusters]))
                corrected[-1][:, clusters] = sums[:, clusters] + self.back @ added[:, :, 0].T
        return corrected


def weighing_of_basis(sample: Sample, masses: Sequence[Array], basis: Array, back: Array) -> Weighing:
    """Weigh a survey's clusters for the coefficients of an orthonormal basis."""
    [codes] = sample.clusters.values()
    leverages, _ = _leverages(codes, _whitened(basis, masses), masses)
    shares = [_variance_shares(codes, masses, squares) for squares in np.square(back @ basis.T)]
    return Weighing(masses, leverages, shares)


def _whitened(basis: Array, masses: Sequence[Array]) -> Array:
    """Return the weighted rows, orthonormal within each arm. No row is in both arms, so one array holds them."""
    whitened = np.zeros(basis.shape)
    for mass in masses:
        rows = basis[mass > 0] * np.sqrt(mass[mass > 0])[:, None]
        whitened[mass > 0] = rows @ _power(rows.T @ rows, -0.5)
    return whitened


def _leverages(codes: Array, whitened: Array, masses: Sequence[Array]) -> tuple[Array, list[_Corrections]]:
    """Return each cluster's largest leverage in each arm, and the corrections of the notable clusters' sums."""
    squares = np.einsum("ij,ij->i", whitened, whitened)
    traces = np.array([np.bincount(codes, squares * (mass > 0)) for mass in masses])
    shares = traces / whitened.shape[1]
    used = np.flatnonzero(squares > 0)
    in_order = used[np.argsort(codes[used], kind="stable")]
    sizes = np.bincount(codes[used], minlength=traces.shape[1])
    starts = np.cumsum(sizes) - sizes
    is_notable = traces.max(axis=0) > _SLIGHT
    corrections = []
    for size in np.unique(sizes[is_notable]):
        clusters = np.flatnonzero(is_notable & (sizes == size))
        rows = in_order[starts[clusters, None] + np.arange(size)]
        # A cluster's leverage lies in the span of its own rows, so it is worked out in those coordinates.
        directions, coordinates = np.linalg.qr(whitened[rows].mT)
        control, treated = (coordinates * (mass[rows] > 0)[:, None, :] @ coordinates.mT for mass in masses)
        shares[:, clusters] = [np.linalg.eigvalsh(hat)[:, -1] for hat in (control, treated)]
        kept = shares[:, clusters].max(axis=0) <= DOMINANT
        # This is max(a, b) = (a + b + |a - b|) / 2, for matrices.
        difference = (control - treated)[kept]
        larger = ((control + treated)[kept] + _power(difference @ difference, 0.5)) / 2
        identity = np.eye(larger.shape[-1])
        corrections.append(_Corrections(clusters[kept], directions[kept], _power(identity - larger, -0.5) - identity))
    return shares, corrections


def _variance_shares(codes: Array, masses: Sequence[Array], squared_regressor: Array) -> Array:
    """Return each cluster's share of a coefficient's variance, by arm. A row adds its squared partial regressor."""
    return parts(np.array([np.bincount(codes, mass * squared_regressor) for mass in masses]))


def _power(matrices: Array, exponent: float) -> Array:
    """Raise symmetric matrices to a power, leaving out the directions in which they are zero up to rounding."""
    values, vectors = np.linalg.eigh(matrices)
    kept = values > 1e-12 * np.maximum(values[..., -1:], 1e-300)
    powers = np.where(kept, values, 1.0) ** exponent * kept
    return vectors * powers[..., None, :] @ vectors.mT
