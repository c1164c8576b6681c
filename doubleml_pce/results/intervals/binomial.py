"""Intervals for probabilities near 0 or 1, where the normal ones are too short, and for their differences.

A probability gets Korn and Graubard's (1998) interval, which is Clopper and Pearson's on the effective sample size.
The intervals of several are combined as by Newcombe (1998) and by Zou and Donner (2008).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import betaincinv

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.results.intervals.wald import (
    LARGEST_TAIL,
    Matrix,
    Normal,
    Wald,
    combined_loadings,
    quantile,
    statistics_from_ends,
)
from doubleml_pce.results.units.sizes import Sizes

_RARE_REMARK = (
    "For {} of these estimates, events or non-events are too few for the normal approximation. Their intervals and "
    "p-values come from Korn and Graubard's binomial intervals, not from the standard errors."
)

#: With so many effective events, and so many non-events, a probability's normal interval is sound.
ENOUGH_EVENTS = 10
#: A joint band reaches further into the tails, where the normal approximation needs more.
ENOUGH_FOR_A_BAND = 30
#: An estimate that amounts to fewer events than this is taken for one without events.
_NO_EVENT = 0.5
#: A probability of one half has no skewness, which must not be divided by.
_LEAST_ASYMMETRY = 0.01


@dataclass(frozen=True, eq=False)
class Logged(Stored):
    """Says that probabilities enter through the logarithms of some means, or of their odds."""

    #: The means, of shape (probability, repetition), and how far each moves with its probability.
    means: Array
    units: Array
    of_odds: bool

    @property
    def slopes(self) -> Array:
        """The derivative of each logarithm in its probability."""
        return self.units[:, None] / (self.means * (1 - self.means) if self.of_odds else self.means)

    def change(self, positions: Array, steps: Array) -> Array:
        """Return how much some logarithms change if their probabilities take these steps. It may be infinite."""
        means = self.means[positions]
        moved = np.clip(means + self.units[positions, None] * steps, 0, 1 if self.of_odds else None)
        with np.errstate(divide="ignore"):
            change = np.log(moved / means)
            return change - np.log((1 - moved) / (1 - means)) if self.of_odds else change

    @classmethod
    def joined(cls, parts: list["Logged"]) -> "Logged":
        """Put several one after the other."""
        means = np.vstack([part.means for part in parts])
        return cls(means, np.concatenate([part.units for part in parts]), parts[0].of_odds)


@dataclass(frozen=True, eq=False)
class Proportions(Stored):
    """The probabilities that some estimates are made of. Arrays have the shape (probability, repetition)."""

    values: Array
    errors: Array
    #: The effective sample sizes.
    sizes: Array
    #: For each probability, the effective number of events or non-events; see :func:`_effective_events`.
    events: Array
    #: Each estimate's weight on each probability. An estimate without any keeps its normal interval.
    loadings: sparse.csr_array
    #: If given, the loadings are on logarithms.
    logged: Logged | None = None

    @classmethod
    def of(cls, values: Array, errors: Array, nominal: Sizes) -> "Proportions":
        """Describe estimates that are probabilities themselves. The last axis is the repetitions.

        The ``nominal`` sizes follow from the weights. They stand in for the standard error where it rests on too few
        events.
        """
        arrays = np.broadcast_arrays(values, errors, *nominal)
        values, errors, in_rows, in_clusters = (array.reshape(-1, values.shape[-1]).copy() for array in arrays)
        rarer = np.clip(np.minimum(values, 1 - values), 0, None)
        sizes = effective_sizes(rarer, errors, in_rows)
        events = np.median(_effective_events(rarer, sizes, in_rows), axis=1)
        cautious = np.minimum(effective_sizes(rarer, errors, in_clusters), in_clusters)
        sizes = np.where(events[:, None] < ENOUGH_EVENTS, cautious, sizes)
        return cls(values, errors, sizes, events, sparse.eye_array(len(values), format="csr"))

    @classmethod
    def none(cls, n_estimates: int, n_rep: int) -> "Proportions":
        """Describe estimates that are not made of probabilities."""
        empty = np.empty((0, n_rep))
        return cls(empty, empty, empty, np.empty(0), sparse.csr_array((n_estimates, 0)))

    @classmethod
    def joined(cls, parts: list["Proportions"]) -> "Proportions":
        """Put the estimates of several results one after the other. All or none are logarithms."""
        logged = [part.logged for part in parts if part.logged is not None]
        return cls(
            np.vstack([part.values for part in parts]),
            np.vstack([part.errors for part in parts]),
            np.vstack([part.sizes for part in parts]),
            np.concatenate([part.events for part in parts]),
            sparse.csr_array(sparse.block_diag([part.loadings for part in parts])),
            Logged.joined(logged) if logged else None,
        )

    def combine(self, matrix: Matrix) -> "Proportions":
        """Describe linear combinations of the estimates, one for each row of ``matrix``."""
        return replace(self, loadings=combined_loadings(matrix, self.loadings))

    def take(self, marked: Array) -> "Proportions":
        """Describe some of the estimates."""
        return replace(self, loadings=self.loadings[np.flatnonzero(marked)])

    @property
    def _single(self) -> Array:
        """Marks the estimates that are made of one probability."""
        return np.diff(self.loadings.indptr) == 1

    @property
    def _slopes(self) -> Array:
        """How far what the loadings weigh moves with each probability."""
        return np.ones(self.values.shape) if self.logged is None else self.logged.slopes

    def rare(self, joint: bool = False) -> Array:
        """Mark the estimates that rest on too few events, or non-events, for a normal interval."""
        enough = ENOUGH_FOR_A_BAND if joint else ENOUGH_EVENTS
        has_rare_part = abs(self.loadings) @ (1.0 * (self.events < enough)) > 0
        # A rare part does no harm beside one with many events that has most of the variance. This count, after
        # Satterthwaite, is the sum of the parts' events if their sizes are equal.
        events = self.events + 1
        variances = np.median(self._slopes**2 * (self.errors**2 + 1 / self.sizes**2), axis=1)
        squared_total = (self.loadings.power(2) @ variances) ** 2
        rare = has_rare_part & (squared_total < 2 * enough * (self.loadings.power(4) @ (variances**2 / events)))
        single = self._single
        if joint and (rare & single).any():
            # A curve's band is of one kind throughout, since small failures at many points add up.
            return rare | single
        return rare

    def bounds(self, normal: Normal, tail: Array | float) -> tuple[Array, Array]:
        """Return the lower and upper ends that each leave out ``tail``, for every estimate and repetition."""
        terms = self.loadings.tocoo()
        tail = np.broadcast_to(np.minimum(tail, LARGEST_TAIL), normal.values.shape)
        critical = -quantile(tail, normal.df[:, None])
        values = np.clip(self.values[terms.col], 0, 1)
        errors = self.errors[terms.col]
        # Korn and Graubard allow for few clusters by a smaller sample.
        sizes = self.sizes[terms.col] * ((quantile(tail, np.inf) / critical) ** 2)[terms.row]
        normal_reach = critical[terms.row] * errors
        down = _reach_to_zero(values, sizes, tail[terms.row], normal_reach)
        up = _reach_to_zero(1 - values, sizes, tail[terms.row], normal_reach)

        def total(by_term: Array) -> Array:
            sums = np.zeros(normal.values.shape)
            np.add.at(sums, terms.row, by_term)
            return sums

        weights = terms.data[:, None]
        centre = normal.values
        if self.logged is None:
            centre = centre + total(weights * (values - self.values[terms.col]))
            changes = weights * np.array([-down, up])
        else:
            changes = weights * np.array([self.logged.change(terms.col, step) for step in (-down, up)])
        # A covariance from so few events is trusted only where it widens the interval.
        independent = total((weights * self._slopes[terms.col] * errors) ** 2)
        covariance = critical**2 * np.maximum(normal.errors**2 - independent * (1 + 1e-9), 0)
        below = total(changes.min(axis=0) ** 2)
        above = total(changes.max(axis=0) ** 2)
        return centre - np.sqrt(below + covariance), centre + np.sqrt(above + covariance)

    def statistics(self, normal: Normal) -> Array:
        """Return the normal statistics of the levels at which the intervals just reach zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            beyond = np.abs(normal.values / normal.errors)
        # A single event refutes a probability of zero at every level.
        beyond[self._single] = np.inf
        return statistics_from_ends(lambda tail: self.bounds(normal, tail), beyond)


@dataclass(frozen=True, eq=False)
class Binomial(Wald):
    """The rule for estimates that are made of probabilities. Those with enough events keep the Wald interval."""

    proportions: Proportions

    def ends(self, normal: Normal, tail: Array | float, joint: bool = False) -> Array:
        ends = super().ends(normal, tail)
        rare = self.proportions.rare(joint)
        if rare.any():
            tails = np.broadcast_to(tail, normal.values.shape)[rare]
            ends[:, rare] = self.proportions.take(rare).bounds(normal.take(rare), tails)
        return ends

    def statistics(self, normal: Normal) -> Array:
        statistics = super().statistics(normal)
        rare = self.proportions.rare()
        if rare.any():
            statistics[rare] = self.proportions.take(rare).statistics(normal.take(rare))
        return statistics

    def replaced(self, normal: Normal, joint: bool = False) -> Array:
        return self.proportions.rare(joint)

    def remarks(self, normal: Normal) -> list[str]:
        number = int(self.proportions.rare().sum())
        return [_RARE_REMARK.format(f"{number:,}")] if number else []

    def without_events(self, marked: Array) -> Wald:
        return self.combine(sparse.diags_array(1.0 * ~marked))

    def combine(self, matrix: Matrix) -> Wald:
        return Binomial(self.proportions.combine(matrix))


def effective_sizes(rarer: Array, errors: Array, nominal: Array) -> Array:
    """Return p (1 - p) / variance after one more event of average weight, which keeps it near the nominal size."""
    sizes = (rarer * (1 - rarer) + 1 / nominal) / (errors**2 + 1 / nominal**2)
    return np.where(rarer * nominal < _NO_EVENT, nominal, sizes)


def _effective_events(rarer: Array, sizes: Array, nominal: Array) -> Array:
    """Return the Poisson count that is as skewed as the estimate, but no more than the events seen if they are few."""
    inverse_skewness = sizes * rarer * (1 - rarer) / np.maximum((1 - 2 * rarer) ** 2, _LEAST_ASYMMETRY)
    seen = rarer * nominal
    return np.where(seen < ENOUGH_EVENTS, np.minimum(seen, inverse_skewness), inverse_skewness)


def _reach_to_zero(values: Array, sizes: Array, tail: Array, normal_reach: Array) -> Array:
    """Return how far the intervals of some probabilities reach below them."""
    events = values * sizes
    lower = betaincinv(np.maximum(events, _NO_EVENT), sizes - events + 1, tail)
    reach = np.where(events < _NO_EVENT, values, values - lower)
    # Towards the middle, an interval is never shorter than the normal one.
    return np.where(values > 0.5, np.clip(normal_reach, reach, values), reach)
