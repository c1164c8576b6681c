"""The functions of the covariates from which the additive models are built."""

from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np
from scipy.linalg import eigh
from scipy.special import ndtr

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.learners.base import Problem
from doubleml_pce.learners.encoding import Dummies

#: Beyond this many standard deviations, curves continue as straight lines. A longer reach follows the tails
#: further, and lets a few outlying rows bend them.
_REACH = 3.5
_GRID = np.linspace(-_REACH, _REACH, 141)
#: The number of functions in a spline. More follow sharper bends, and slow every refit.
_SPLINE_RANK = 10
#: With the finer functions, which only a curve that needs them gets, there are this many.
_FINE_RANK = 24
#: From this skewness on, a covariate's curves are functions of its logarithm. A lower bar would catch more effects
#: that level off, and lose more parabolas.
SKEWED = 1.25


class Standardiser(Stored):
    """Puts all covariates on one scale, and adds the logarithm of those that are very skewed.

    ``curved`` lists the output columns that may enter nonlinearly; ``factor`` is as in :class:`Dummies`.
    """

    def __init__(self, problem: Problem, most_levels: int) -> None:
        self.dummies = Dummies(problem.x, problem.weights, problem.categorical, most_levels)
        x = self.dummies(problem.x)
        share = problem.weights / problem.weights.sum()
        low = x.min(axis=0)
        high = x.max(axis=0)
        # A stray value, such as 999 for "unknown", must not carry a straight line far beyond the data.
        self.limits = (low - (high - low) / 2, high + (high - low) / 2)
        has_many_values = ((x > low) & (x < high)).any(axis=0)
        sd = np.where(has_many_values, np.sqrt(share @ (x * x)), 1.0)
        skew = np.where(has_many_values, share @ (x / sd * (x / sd) * (x / sd)), 0.0)
        self.skewed = np.flatnonzero(np.abs(skew) > SKEWED)
        self.sign = np.sign(skew[self.skewed])
        self.edge = np.where(skew > 0, low, high)[self.skewed]
        x = self._with_logs(x)
        has_many_values = np.r_[has_many_values, np.ones(len(self.skewed), dtype=bool)]
        self.centre = share @ x
        # An indicator is scaled as if balanced: by its own deviation, a rare one would get a huge prior effect.
        self.scale = np.where(has_many_values, np.sqrt(share @ (x - self.centre) ** 2), np.ptp(x, axis=0) / 2)
        self.scale[self.scale == 0] = np.inf
        has_many_values[self.skewed] = False
        self.curved = np.flatnonzero(has_many_values)
        self.factor = np.r_[self.dummies.factor, np.full(len(self.skewed), -1)]

    def _with_logs(self, x: Array) -> Array:
        if not len(self.skewed):
            return x
        distance = np.maximum(self.sign * (x[:, self.skewed] - self.edge), 0)
        return np.hstack([x, np.log(distance / np.abs(self.edge) + 0.1)])

    def __call__(self, x: Array) -> Array:
        """Return the standardised columns."""
        return (self._with_logs(np.clip(self.dummies(x), *self.limits)) - self.centre) / self.scale


class Term(Protocol):
    """One or more columns that share a penalty."""

    def __call__(self, z: Array) -> Array:
        """Evaluate on standardised covariates, as a matrix."""


@dataclass(frozen=True)
class Linear(Stored):
    """The covariates themselves."""

    columns: tuple[int, ...]

    def __call__(self, z: Array) -> Array:
        return z[:, self.columns]


@dataclass(frozen=True)
class Square(Stored):
    """A parabola in each covariate."""

    columns: tuple[int, ...]

    def __call__(self, z: Array) -> Array:
        z = z[:, self.columns]
        inner = np.clip(z, -_REACH, _REACH)
        return (inner * (2 * z - inner) - 1) / np.sqrt(2)


@dataclass(frozen=True)
class Spline(Stored):
    """A low-rank smoothing spline, scaled so that a ridge penalty is the integrated squared second derivative."""

    column: int

    def __call__(self, z: Array) -> Array:
        return _interpolated(spline_basis(), z[:, self.column])


@dataclass(frozen=True)
class FineSpline(Stored):
    """The next rougher functions of a :class:`Spline`, for a curve that bends too often for it."""

    column: int

    def __call__(self, z: Array) -> Array:
        return _interpolated(spline_basis(_SPLINE_RANK, _FINE_RANK), z[:, self.column])


def _interpolated(basis: Array, values: Array) -> Array:
    position = (values + _REACH) / (_GRID[1] - _GRID[0])
    left = np.clip(position, 0, len(_GRID) - 2).astype(int)
    return basis[left] + (position - left)[:, None] * np.diff(basis, axis=0)[left]


@dataclass(frozen=True, eq=False)
class Index(Stored):
    """A spline in a weighted sum of covariates, whose effects then saturate or reinforce each other."""

    columns: Array
    direction: Array

    def __call__(self, z: Array) -> Array:
        return Spline(0)(z[:, self.columns] @ self.direction[:, None])


@cache
def spline_basis(first: int = 0, stop: int = _SPLINE_RANK) -> Array:
    """Tabulate the smoothest nonlinear functions of a standardised covariate (the Demmler-Reinsch basis)."""
    second = np.diff(np.eye(len(_GRID)), n=2, axis=0)
    density = np.exp(-(_GRID**2) / 2)
    roughness, functions = eigh(second.T @ second, np.diag(density / density.sum()))
    kept = slice(2 + first, 2 + stop)
    return functions[:, kept] * np.sign(functions[0, kept]) * np.sqrt(roughness[2 + first] / roughness[kept])


def spline_basis_at(values: Array) -> Array:
    """Look up the spline basis at the nearest grid point: rough, but enough for screening."""
    return spline_basis()[np.rint((np.clip(values, -_REACH, _REACH) + _REACH) / (_GRID[1] - _GRID[0])).astype(int)]


@dataclass(frozen=True, eq=False)
class Step(Stored):
    """A jump in one covariate, averaged over where it might lie."""

    column: int
    cuts: Array
    heights: Array

    def __call__(self, z: Array) -> Array:
        return self.heights[np.searchsorted(self.cuts, z[:, self.column])][:, None]


@dataclass(frozen=True)
class Product(Stored):
    """The product of two single-column terms."""

    left: Term
    right: Term

    def __call__(self, z: Array) -> Array:
        return self.left(z) * self.right(z)


@dataclass(frozen=True, eq=False)
class Rescaled(Stored):
    """A fitted sum of terms times each of the first columns, so that a shape can be stronger in some cells."""

    terms: tuple[Term, ...]
    coef: Array
    columns: int

    def __call__(self, z: Array) -> Array:
        return z[:, : self.columns] * (np.hstack([term(z) for term in self.terms]) @ self.coef)[:, None]


def waves(values: Array, count: int) -> Array:
    """Return cosines of rising frequency along a new last axis. They are orthonormal for a normal covariate."""
    first = np.cos(np.pi * ndtr(values))
    found = [np.ones_like(first), first]
    for _ in range(count - 1):
        found.append(2 * first * found[-1] - found[-2])
    return np.sqrt(2) * np.stack(found[1:], axis=-1)


#: The frequencies of a surface in each direction. More follow finer shapes, and add columns with their square.
_WAVES = 6
#: The pairs of frequencies, as two rows, whose sum is below that.
_ORDERS = np.argwhere(np.add.outer(range(_WAVES), range(_WAVES)) < _WAVES).T


@dataclass(frozen=True)
class Surface(Stored):
    """A smooth interaction of two covariates: products of cosines, penalised more as their frequency rises."""

    first: int
    second: int

    def __call__(self, z: Array) -> Array:
        both = waves(z[:, [self.first, self.second]], _WAVES)
        return both[:, 0, _ORDERS[0]] * both[:, 1, _ORDERS[1]] * 2 / ((_ORDERS + 1) ** 2).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Corner(Stored):
    """A jump where two covariates are both past a threshold, averaged over where the thresholds might lie."""

    columns: tuple[int, int]
    cuts: tuple[Array, Array]
    heights: Array

    def __call__(self, z: Array) -> Array:
        first, second = (np.searchsorted(cuts, z[:, j]) for j, cuts in zip(self.columns, self.cuts, strict=True))
        return self.heights[first, second][:, None]
