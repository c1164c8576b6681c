"""Find the independent units and the degrees of freedom of a fit's estimates."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from doubleml_pce.core.correlation import intracluster_correlation
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.nuisances.shared import is_auto
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners.adapters.sklearn_api import members
from doubleml_pce.results.units.base import Spread, Units
from doubleml_pce.results.units.basis import BasisUnits, weighing_of_basis
from doubleml_pce.results.units.surveys import Weighing, survey_units
from doubleml_pce.scores.layout import Layout
from doubleml_pce.scores.residuals import Residuals

#: With fewer rows, the intervals of ``"auto"`` use t quantiles. The rule for their degrees of freedom is empirical.
SMALL_STUDY = 400
_ROWS_PER_DF = 8
_LEAST_DF = 10.0
#: The variance of a mean of fewer effective rows is so uncertain that it calls for t quantiles.
SMALL_CELL = 20


@dataclass(frozen=True, eq=False)
class UnitFinder:
    """Finds the units of estimates that rest on a fit's sample, or on a part of it."""

    layout: Layout
    #: The degrees of freedom if there are no clusters.
    df_of_rows: float
    #: Describes a cluster variable in the whole sample. That is costly, so it is asked only if a cluster dominates.
    spread: Callable[[Hashable], Spread]
    #: Whether the outcome is binary. Its binomial intervals already allow for a small cell.
    is_binary: bool

    def of_mean(
        self, sample: Sample, stratum: str | None, rows: Array | None = None, arms: Sequence[int] = (0, 1)
    ) -> Units:
        """Return the units of an estimate for a stratum or for everyone, in the marked ``rows`` or in all."""
        if sample.survey is not None:
            masses = self._masses(sample, stratum, rows)
            weighing = Weighing.of_mean(sample, masses, arms) if sample.clusters else None
            df = self._df_without_clusters(sample, stratum, rows, arms)
            return survey_units(sample, df, masses, weighing, self.spread, rows)
        if not sample.clusters:
            return Units(sample, self._df_without_clusters(sample, stratum, rows, arms))
        return Units.of(sample, self._masses(sample, stratum, rows), self.spread, arms)

    def of_coefficients(self, sample: Sample, stratum: str, basis: Array, back: Array) -> Units:
        """Return the units of a stratum's coefficients; see :meth:`BasisUnits.on`."""
        df = np.full(len(back), self._df_without_clusters(sample, stratum, None, (0, 1)))
        if sample.survey is None and not sample.clusters:
            return Units(sample, df)
        masses = self._masses(sample, stratum, None)
        if sample.survey is None:
            return BasisUnits.on(sample, masses, self.spread, basis, back)
        weighing = weighing_of_basis(sample, masses, basis, back) if sample.clusters else None
        return survey_units(sample, df, masses, weighing, self.spread)

    def _df_without_clusters(
        self, sample: Sample, stratum: str | None, rows: Array | None, arms: Sequence[int]
    ) -> float:
        """Return the degrees of freedom of the study or, if that is nearly empty, of the stratum's smallest cell."""
        if stratum is None or self.is_binary:
            return self.df_of_rows
        fewest = min(self.effective_rows(sample, stratum, arm, rows) for arm in arms)
        return min(self.df_of_rows, max(fewest - 1, 1.0)) if 0 < fewest < SMALL_CELL else self.df_of_rows

    def effective_rows(self, sample: Sample, stratum: str, arm: int, rows: Array | None = None) -> float:
        """Return Kish's effective number of the outcomes from which a stratum's mean in an arm is estimated."""
        counted = np.zeros(len(sample), dtype=bool)
        for cell in self.layout.cells_of(stratum, arms=[arm]):
            counted |= sample.rows(*cell)
        counted &= sample.seen if rows is None else sample.seen & (rows > 0)
        if sample.weights is None or not counted.any():
            return float(np.count_nonzero(counted))
        weights = sample.weights[counted]
        return float(weights.sum() ** 2 / (weights @ weights))

    def _masses(self, sample: Sample, stratum: str | None, rows: Array | None) -> list[Array]:
        """Weigh the rows that each arm's part of an estimate rests on: the stratum's cell, or failing that the arm."""
        masses = []
        for arm, z in enumerate(self.layout.arms):
            in_arm = (sample.z == z).astype(float)
            if rows is not None:
                in_arm = in_arm * rows
            arm_mass = sample.weigh(in_arm)
            cells = [] if stratum is None else self.layout.cells_of(stratum, arms=[arm])
            cell_mass = arm_mass * sum(sample.s == s for _, s in cells)
            masses.append(cell_mass if cell_mass.any() else arm_mass)
        return masses


def df_without_clusters(sample: Sample, plan: Plan) -> float:
    """Return the degrees of freedom of independent rows. They are finite only for ``"auto"`` in a small study.

    There the learners' errors add a tenth or so to the variance, which the influence values do not show.
    """
    n_rows = int(sample.rows().sum())
    if n_rows >= SMALL_STUDY:
        return np.inf
    for key, learner in plan.estimators.items():
        if key not in plan.external and any(map(is_auto, members(learner))):
            return max(n_rows / _ROWS_PER_DF, _LEAST_DF)
    return np.inf


def cluster_spreads(sample: Sample, residuals: Residuals) -> dict[Hashable, Spread]:
    """Describe each cluster variable, by the larger intracluster correlation of the residuals of S and of Y."""
    # The residuals get only the sampling weights. With the score's weights, the few clusters of a small arm would
    # decide, and their sums vanish.
    weighted = [(sample.weigh(errors), sample.weigh(1.0 * rows)) for errors, rows in residuals.errors()]
    spreads = {}
    for name, codes in sample.clusters.items():
        correlation = max(intracluster_correlation(errors, weights, codes) for errors, weights in weighted)
        n_clusters = int(np.count_nonzero(np.bincount(codes)))
        spreads[name] = (correlation, n_clusters)
    return spreads
