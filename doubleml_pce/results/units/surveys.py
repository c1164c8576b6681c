"""The units behind a survey's standard errors: primary units centred within their strata, or replicates.

The variances are those of Wolter (2007), without a correction for a finite population.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.surveys.replicates import Replicates
from doubleml_pce.data.surveys.strata import SurveyStrata
from doubleml_pce.results.units.base import DOMINANT, Leverage, Spread, Units, parts, row_factors

#: The replicates' own degrees of freedom stand unless the units that an estimate rests on give under this part of them.
_FEW_UNITS = 0.5


@dataclass(frozen=True, eq=False)
class Weighing:
    """How much the clusters matter to an estimate, or to several that share their units."""

    #: Each row's weight in each arm.
    masses: Sequence[Array]
    #: Each cluster's leverage, of shape (arm, cluster).
    leverages: Array
    #: For each estimate, each cluster's part of its variance in each arm that it uses.
    variance_shares: Sequence[Array]

    @classmethod
    def of_mean(cls, sample: Sample, masses: Sequence[Array], arms: Sequence[int]) -> "Weighing":
        """Weigh the clusters by their parts of each arm."""
        [codes] = sample.clusters.values()
        shares = parts(np.array([np.bincount(codes, mass) for mass in masses]))
        return cls(masses, shares, [shares[list(arms)]])

    def leverage(self, sample: Sample, spread: Callable[[Hashable], Spread], dominant: Array) -> Leverage:
        """Return what the clusters mean for the estimate, given which of them are ``dominant``."""
        [(name, codes)] = sample.clusters.items()
        return Leverage.of(codes, self.masses, partial(spread, name), self.leverages, dominant)


@dataclass(frozen=True, eq=False)
class SurveyUnits(Units):
    """Units whose errors are linear in the rows' influence values, but are no plain sums of them.

    Where the design cannot show the variance of a dominant cluster, its rows follow as further units.
    """

    @property
    def n_of_design(self) -> int:
        """The number of units that the design itself has."""
        raise NotImplementedError

    def _errors_of_design(self, weighted: Array) -> Array:
        """Return what each of those adds to the total of some weighted values, whose last axis is the rows."""
        raise NotImplementedError

    @property
    def has_rows(self) -> bool:
        return self.row_factors is not None

    @property
    def count(self) -> int:
        return self.n_of_design + len(self.sample) * self.has_rows

    def errors(self, rows: Array) -> Array:
        weighted = self.sample.weigh(rows)
        errors = self._errors_of_design(weighted)
        if self.row_factors is not None:
            errors = np.concatenate([errors, weighted * self.row_factors], axis=-1)
        return errors / len(self.sample)

    def influence(self, rows: Array, count: int | None = None) -> Array:
        count = count or self.count
        values = np.zeros((*rows.shape[:-1], count))
        values[..., : self.count] = self.errors(rows) * count
        return values

    def effective_size(self, weights: Array) -> float:
        # The design would centre the weights, and leave nothing of them.
        factors = tuple(np.ones(codes.max() + 1) for codes in self.sample.clusters.values())
        return Units(self.sample, factors=factors).effective_size(weights)

    @property
    def _row_weights(self) -> Array:
        return self.sample.weigh(np.ones(len(self.sample))) / len(self.sample)

    def _with_rows(self, summation: Any) -> Any:
        """Return the matrix that adds rows up to the design's units, followed by the rows that are units too."""
        if self.row_factors is None:
            return summation
        return sparse.vstack([summation, sparse.diags_array(self._row_weights * self.row_factors)], format="csr")


@dataclass(frozen=True, eq=False)
class StratifiedUnits(SurveyUnits):
    """The totals of the primary units, less the mean of their stratum. ``factors`` has one entry, for those units."""

    @classmethod
    def of_rows(cls, sample: Sample, df: Any, rows: Array | None = None) -> "StratifiedUnits":
        """Find the units where each row was drawn by itself. The estimate rests on the marked ``rows``, or on all."""
        strata = _strata_of(sample)
        members = sample.rows() if rows is None else sample.rows() & (rows > 0)
        sizes = np.bincount(strata.of_units[: len(sample)][members], minlength=len(strata.sizes))
        of_design = max(np.minimum(sizes, strata.sizes - 1).sum(), 1)
        return cls(sample, np.minimum(df, float(of_design)), (np.sqrt(strata.centring_loss)[strata.of_units],))

    @classmethod
    def of_clusters(
        cls, sample: Sample, shape: tuple[int, ...], weighing: Weighing, spread: Callable[[Hashable], Spread]
    ) -> "StratifiedUnits":
        """Find the units where clusters were drawn, with an allowance for clusters that differ within a stratum.

        An estimate pulls each total towards zero in proportion to its leverage. Centring removes what is common to a
        stratum, so only a unit's leverage above its stratum's mean costs any variance.
        """
        strata = _strata_of(sample)
        n_weighed = weighing.leverages.shape[1]
        leverages = np.pad(weighing.leverages, [(0, 0), (0, len(strata.of_units) - n_weighed)])
        excess = _centred(strata, leverages) * strata.centring_loss[strata.of_units]
        is_dominant = excess.max(axis=0) > DOMINANT
        # Larger units have larger variances, so the stratum loses their leverage-weighted mean.
        lost = _totals(strata.of_units, leverages * excess) / np.maximum(_totals(strata.of_units, leverages), 1e-300)
        of_strata = np.sqrt(strata.centring_loss / (1 - np.minimum(lost.max(axis=0), DOMINANT)))
        factors = np.where(is_dominant, 0.0, of_strata[strata.of_units])

        leverage = weighing.leverage(sample, spread, is_dominant[:n_weighed])
        df = [min(leverage.df(shares), _df_of_strata(strata, shares, leverage)) for shares in weighing.variance_shares]
        return cls(sample, np.reshape(df, shape)[()], (factors,), row_factors([leverage]))

    @property
    def n_of_design(self) -> int:
        return len(self.factors[0])

    @property
    def _unit_of_rows(self) -> Array:
        return next(iter(self.sample.clusters.values()), np.arange(len(self.sample)))

    def _errors_of_design(self, weighted: Array) -> Array:
        totals = _totals(self._unit_of_rows, weighted, self.n_of_design)
        return _centred(_strata_of(self.sample), totals * self.factors[0])

    @cached_property
    def _summation(self) -> sparse.csr_array:
        """The matrix that adds rows up to units before they are centred, which would fill it."""
        codes = self._unit_of_rows
        entries = (self._row_weights * self.factors[0][codes], codes, np.arange(len(codes) + 1))
        return self._with_rows(sparse.csc_array(entries, shape=(self.n_of_design, len(codes))).tocsr())

    @cached_property
    def centring(self) -> sparse.csr_array:
        """The matrix whose product with the uncentred units has the sum of squares that centring takes from them."""
        strata = _strata_of(self.sample)
        entries = (strata.sizes[strata.of_units] ** -0.5, (strata.of_units, np.arange(self.n_of_design)))
        return sparse.csr_array(entries, shape=(len(strata.sizes), self.count))

    def _squares(self, sums: Any) -> Array:
        return super()._squares(sums) - super()._squares(self.centring @ sums)


@dataclass(frozen=True, eq=False)
class ReplicateUnits(SurveyUnits):
    """How far each replicate's weights move an estimate, to the first order."""

    @classmethod
    def of_replicates(
        cls,
        sample: Sample,
        df: Any,
        masses: Sequence[Array],
        weighing: Weighing | None,
        spread: Callable[[Hashable], Spread],
    ) -> "ReplicateUnits":
        """Find the units, given the ``weighing`` of any clusters that the replicates show."""
        replicates = _replicates_of(sample)
        units = cls(sample, np.minimum(df, max(replicates.df, 1.0)))
        if weighing is None:
            return replace(units, row_factors=np.ones(len(sample))) if units._misses(masses) else units
        is_dominant = weighing.leverages.max(axis=0) > DOMINANT
        is_dominant &= is_dominant.any() and units._misses(masses)
        leverage = weighing.leverage(sample, spread, is_dominant)
        of_clusters = np.array([leverage.df(shares) for shares in weighing.variance_shares]).reshape(np.shape(df))
        is_own = is_dominant.any() | (of_clusters < _FEW_UNITS * units.df)
        return cls(sample, np.where(is_own, np.minimum(df, of_clusters), units.df)[()], (), row_factors([leverage]))

    def _misses(self, masses: Sequence[Array]) -> bool:
        """Say whether the replicates weigh most of an arm up and down together, and so miss its variance."""
        return bool((np.square(self._errors_of_design(parts(np.array(masses)))).sum(axis=1) > DOMINANT).any())

    @property
    def n_of_design(self) -> int:
        return len(_replicates_of(self.sample).names)

    def _errors_of_design(self, weighted: Array) -> Array:
        replicates = _replicates_of(self.sample)
        totals = _totals(replicates.pattern_of_rows, weighted, replicates.departures.shape[1])
        return totals @ replicates.departures.T * replicates.root_scale

    @cached_property
    def _summation(self) -> Any:
        replicates = _replicates_of(self.sample)
        summation = replicates.departures[:, replicates.pattern_of_rows]
        summation *= self._row_weights
        summation *= replicates.root_scale[:, None]
        return self._with_rows(summation)


def _strata_of(sample: Sample) -> SurveyStrata:
    assert isinstance(sample.survey, SurveyStrata)
    return sample.survey


def _replicates_of(sample: Sample) -> Replicates:
    assert isinstance(sample.survey, Replicates)
    return sample.survey


def _totals(codes: Array, values: Array, n_codes: int = 0) -> Array:
    """Add up values along their last axis, by their codes."""
    totals = [np.bincount(codes, row, n_codes) for row in values.reshape(-1, len(codes))]
    return np.reshape(totals, (*values.shape[:-1], -1))


def _centred(strata: SurveyStrata, by_unit: Array) -> Array:
    means = _totals(strata.of_units, by_unit) / np.maximum(strata.sizes, 1)
    return by_unit - means[..., strata.of_units]


def _df_of_strata(strata: SurveyStrata, shares: Array, leverage: Leverage) -> float:
    """Return Satterthwaite's degrees of freedom for a sum over the strata. They are at most units less strata."""
    freedom = np.maximum(strata.sizes - 1, 0)
    if leverage.inflation.any():
        return max(float(freedom.sum()), 1.0)
    # As for clusters, an arm's variance is taken to be proportional to its sum of squared shares.
    by_unit = np.square(shares).sum(axis=1) @ shares
    pieces = np.bincount(strata.of_units[: len(by_unit)], by_unit, len(freedom))
    return max(float(pieces.sum() ** 2 / max(np.sum(pieces**2 / np.maximum(freedom, 1)), 1e-300)), 1.0)


def survey_units(
    sample: Sample,
    df_of_rows: Any,
    masses: Sequence[Array],
    weighing: Weighing | None,
    spread: Callable[[Hashable], Spread],
    rows: Array | None = None,
) -> Units:
    """Return the units of a survey's estimate. ``df_of_rows`` has the shape of the estimates that share them."""
    if isinstance(sample.survey, Replicates):
        return ReplicateUnits.of_replicates(sample, df_of_rows, masses, weighing, spread)
    if weighing is None:
        return StratifiedUnits.of_rows(sample, df_of_rows, rows)
    return StratifiedUnits.of_clusters(sample, np.shape(df_of_rows), weighing, spread)
