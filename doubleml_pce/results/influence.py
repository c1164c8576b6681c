"""Influence values, and the variances and multiplier draws that follow from them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from doubleml_pce._stored import Stored
from doubleml_pce.core.progress import tracked
from doubleml_pce.core.seeds import Stream, generator
from doubleml_pce.core.types import Array

#: How many multipliers are held at a time.
_BLOCK = 2_000_000


@dataclass(frozen=True, eq=False)
class Influence(Stored):
    """Influence values of shape (repetition, estimate, unit), optionally seen through a linear map.

    With ``loadings`` of shape (m, estimate), many combinations of few estimates need no values of their own.
    """

    values: Array
    seed: int | None
    #: The degrees of freedom behind each estimate's variance; infinite for many independent rows.
    df: Array
    loadings: Array | None = None

    @property
    def n_units(self) -> int:
        """The number of independent units."""
        return int(self.values.shape[2])

    def combine(self, matrix: Array) -> "Influence":
        """Return the influence of linear combinations, one for each row of ``matrix``."""
        return replace(self, loadings=matrix if self.loadings is None else matrix @ self.loadings)

    @classmethod
    def joined(cls, parts: list["Influence"]) -> "Influence":
        """Put estimates from the same rows one after the other. Some may have single rows as further units."""
        n_units = max(part.n_units for part in parts)
        seed = parts[0].seed
        df = np.concatenate([part.degrees_of_freedom() for part in parts])
        if not any(isinstance(part, SparseInfluence) for part in parts):
            return cls(np.concatenate([part._padded(n_units) for part in parts], axis=1), seed, df)
        by_repetition = zip(*(part._padded_matrices(n_units) for part in parts), strict=True)
        return SparseInfluence([sparse.vstack(matrices, format="csr") for matrices in by_repetition], seed, df)

    def _padded(self, n_units: int) -> Array:
        """Return the values with empty units added. They are rescaled, since a mean is taken over all units."""
        rescaled = self.dense() * (n_units / self.n_units)
        return np.pad(rescaled, [(0, 0), (0, 0), (0, n_units - self.n_units)])

    def _padded_matrices(self, n_units: int) -> list[sparse.csr_array]:
        """Return the same as :meth:`_padded`, as a sparse matrix for each repetition."""
        widening = sparse.eye_array(self.n_units, n_units)
        return [matrix @ widening * (n_units / self.n_units) for matrix in self.matrices()]

    def matrices(self) -> list[sparse.csr_array]:
        """Return the values of every estimate, as a sparse matrix for each repetition."""
        return list(map(sparse.csr_array, self.dense()))

    def degrees_of_freedom(self) -> Array:
        """Return those of every estimate.

        A combination gets Satterthwaite's for parts whose variances come from the same clusters, the cautious case.
        """
        if self.loadings is None:
            return self.df.copy()
        if np.isinf(self.df).all():
            return np.full(len(self.loadings), np.inf)
        variances = np.median(replace(self, loadings=None).standard_errors(), axis=1) ** 2
        pieces = self.loadings**2 * variances
        # A combination without variance needs no quantile; any will do.
        pieces[~pieces.any(axis=1)] = 1
        with np.errstate(divide="ignore"):
            return (pieces.sum(axis=1) / (pieces @ self.df**-0.5)) ** 2

    def dense(self) -> Array:
        """Return the values of every estimate."""
        return self.values if self.loadings is None else self.loadings @ self.values

    def scaled_psi(self) -> Array:
        """Return the values in DoubleML's layout and with its sign, which is the opposite."""
        return -self.dense().transpose(2, 1, 0)

    def root(self) -> Array:
        """Return a square root of each repetition's covariance matrix, one row an estimate."""
        covariance = self.values @ self.values.transpose(0, 2, 1) / self.n_units**2
        # Through the correlations, so that estimates on very different scales keep their precision.
        scale = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))[:, :, None]
        safe = np.where(scale > 0, scale, 1.0)
        values, vectors = np.linalg.eigh(covariance / safe / safe.transpose(0, 2, 1))
        values = np.where(values > 1e-14, values, 0.0)
        root = scale * (vectors * np.sqrt(values)[:, None, :]) @ vectors.transpose(0, 2, 1)
        return root if self.loadings is None else self.loadings @ root

    def standard_errors(self) -> Array:
        """Return the standard errors, one column a repetition."""
        if self.loadings is None:
            return np.sqrt(np.einsum("rku,rku->kr", self.values, self.values)) / self.n_units
        return np.linalg.norm(self.root(), axis=2).T

    def draw(self, method: str, n_draws: int) -> Array:
        """Return multiplier-bootstrap draws of the estimation error, of shape (draw, estimate, repetition)."""
        n_rep, n_estimates, _ = self.values.shape
        if method == "normal":
            # A sum with normal multipliers is exactly normal, so the units need not be visited.
            rng = generator(self.seed, Stream.MULTIPLIERS)
            return (self.root() @ rng.standard_normal((n_rep, n_estimates, n_draws))).transpose(2, 1, 0)
        sums = self._sums(self.values, method, n_draws)
        if self.loadings is not None:
            sums = self.loadings @ sums
        return sums.transpose(2, 1, 0) / self.n_units

    def _sums(self, matrices: Any, method: str, n_draws: int) -> Array:
        """Add the units' values up with random multipliers, in blocks. ``matrices`` has one entry a repetition."""
        rng = generator(self.seed, Stream.MULTIPLIERS)
        step = max(_BLOCK // n_draws, 1)
        starts = range(0, self.n_units, step)
        sums = np.zeros((len(matrices), matrices[0].shape[0], n_draws))
        for start in tracked(starts, len(starts), "Bootstrap"):
            multipliers = _multipliers(method, rng, (min(step, self.n_units - start), n_draws))
            for total, matrix in zip(sums, matrices, strict=True):
                total += matrix[:, start : start + step] @ multipliers
        return sums


def _multipliers(method: str, rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    if method == "normal":
        return rng.standard_normal(shape)
    if method == "Bayes":
        return rng.standard_exponential(shape) - 1
    # Mammen's wild multipliers, which have a third moment of one.
    return rng.standard_normal(shape) / np.sqrt(2) + (rng.standard_normal(shape) ** 2 - 1) / 2


@dataclass(frozen=True, eq=False)
class SparseInfluence(Influence):
    """The values of many estimates that each rest on few units: one sparse (estimate, unit) matrix a repetition."""

    values: Any

    @property
    def n_units(self) -> int:
        return int(self.values[0].shape[1])

    def matrices(self) -> list[sparse.csr_array]:
        if self.loadings is None:
            return list(self.values)
        return [sparse.csr_array(self.loadings) @ matrix for matrix in self.values]

    def dense(self) -> Array:
        return np.array([matrix.toarray() for matrix in self.matrices()])

    def standard_errors(self) -> Array:
        norms = [np.sqrt((matrix * matrix).sum(axis=1)) for matrix in self.matrices()]
        return np.column_stack(norms) / self.n_units

    def draw(self, method: str, n_draws: int) -> Array:
        by_unit = [matrix.tocsc() for matrix in self.matrices()]
        return self._sums(by_unit, method, n_draws).transpose(2, 1, 0) / self.n_units
