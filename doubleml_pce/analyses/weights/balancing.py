"""Tilt each arm's inverse probability weights until they reproduce the sample's covariate means, after Tan (2020)."""

from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
from typing import Any

import numpy as np

from doubleml_pce._stored import Stored
from doubleml_pce.analyses.weights.linear_basis import linear_basis, require_linear_basis
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners.newton import Derivatives, minimise

#: The penalty on the tilt of an arm that cannot be balanced exactly. It did better than 0.01 and 0.001.
PENALTY = 0.1
_STEPS = 100
_SOLVED = 1e-8
_JITTER = 1e-12


@dataclass(frozen=True, eq=False)
class Tilt:
    """One arm's balanced weights."""

    #: W, which is 0 outside the arm.
    weights: Array
    #: It is 0 if the balance is exact.
    penalty: float


class Balancer(Stored):
    """Balances the arms of one sample, and keeps each solution, since every analysis asks for it again."""

    def __init__(self, sample: Sample) -> None:
        self._x = sample.x
        self._z = sample.z
        self._weights = sample.weights

    def suits(self, sample: Sample) -> bool:
        """Say whether a sample has the covariates, arms and weights that this one was made for."""
        return sample.x is self._x and sample.z is self._z and sample.weights is self._weights

    def __getstate__(self) -> dict[str, Any]:
        # The basis and the solutions are worked out again when they are needed.
        return super().__getstate__() | {"attributes": {"_x": self._x, "_z": self._z, "_weights": self._weights}}

    @cached_property
    def _shares(self) -> Array:
        n_rows = len(self._z)
        return (np.ones(n_rows) if self._weights is None else self._weights) / n_rows

    @cached_property
    def basis(self) -> Array:
        """B, the functions of the covariates that are balanced."""
        return linear_basis(self._x, self._shares, self._shares > 0)

    @cached_property
    def _solutions(self) -> dict[tuple[int, bytes], Tilt]:
        return {}

    def tilt(self, z: int, probability: Array) -> Tilt:
        """Return an arm's balanced weights, given its probability."""
        key = (z, blake2b(np.ascontiguousarray(probability).data).digest())
        if key not in self._solutions:
            try:
                self._solutions[key] = self._solved(z, probability, 0.0)
            except np.linalg.LinAlgError:
                self._solutions[key] = self._solved(z, probability, PENALTY)
        return self._solutions[key]

    def divisor(self, z: int, probability: Array) -> Array:
        """Return what an arm's plain weights are divided by to give the balanced ones. Outside the arm it is 1."""
        weights = self.tilt(z, probability).weights
        return np.divide(1, probability * weights, out=np.ones(len(weights)), where=self._z == z)

    def _solved(self, z: int, probability: Array, penalty: float) -> Tilt:
        """Return the tilt under a penalty. Without one, raise ``LinAlgError`` if exact balance is not reached."""
        in_arm = self._z == z
        counted = in_arm & (self._shares > 0)
        basis = self.basis[counted]
        odds = 1 / probability[counted] - 1
        target = self._shares[~in_arm] @ self.basis[~in_arm]
        ridge = np.r_[0, np.full(basis.shape[1] - 1, penalty)]

        def derivatives(coef: Array) -> Derivatives:
            mass = self._shares[counted] * odds * np.exp(basis @ coef)
            loss = mass.sum() - target @ coef + ridge @ coef**2 / 2
            hessian = (basis.T * mass) @ basis + np.diag(ridge + _JITTER)
            return float(np.nan_to_num(loss, nan=np.inf)), target - mass @ basis - ridge * coef, hessian

        with np.errstate(over="ignore", invalid="ignore"):
            coef = minimise(derivatives, np.zeros(basis.shape[1]), _STEPS)
            _, gradient, _ = derivatives(coef)
        if not penalty and not np.linalg.norm(gradient) <= _SOLVED:
            raise np.linalg.LinAlgError("The balancing equations have no solution.")
        # A row of weight 0 keeps its plain weight, since its covariates may be anything.
        weights = in_arm / probability
        weights[counted] = 1 + odds * np.exp(basis @ coef)
        return Tilt(weights, penalty)


def require_balanceable(sample: Sample, normalize_ipw: bool) -> None:
    """Refuse ``balance_ipw`` where it does not apply."""
    if normalize_ipw:
        raise RefusalError(
            "balance_ipw and normalize_ipw exclude each other. Balanced weights have mean one already.",
            "conflicting_settings",
        )
    require_linear_basis(sample, "balance_ipw")
