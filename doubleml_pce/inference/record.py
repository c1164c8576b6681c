"""The frozen record of a fit, which is all that the analyses see."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._correlation import intracluster_correlation
from doubleml_pce._types import Array, Cell
from doubleml_pce._warnings import Symptom
from doubleml_pce.data.columns import show
from doubleml_pce.data.sample import Sample
from doubleml_pce.inference.basis_units import BasisUnits
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.inference.influence import Influence
from doubleml_pce.inference.units import Units
from doubleml_pce.nuisance.crossfit import cross_fit
from doubleml_pce.nuisance.design import Design
from doubleml_pce.nuisance.plan import Plan
from doubleml_pce.nuisance.table import INTERMEDIATE, OUTCOME, TREATMENT
from doubleml_pce.scores.inputs import ScoreInputs
from doubleml_pce.scores.score import PCEScore
from doubleml_pce.scores.strata import cell_of

#: One repetition's estimates, singly or in blocks, each with its rows' influence values.
Solver = Callable[[ScoreInputs, int], Iterable[tuple[Any, Array]]]


@dataclass(frozen=True, eq=False)
class Fit:
    """The checked sample, the nuisance predictions (one column a repetition) and the score."""

    sample: Sample
    design: Design
    plan: Plan
    predictions: dict[str, Array]
    score: PCEScore
    normalize_ipw: bool
    #: The parallelism of the fit, which analyses that refit the outcome models use too.
    n_jobs: int | None = None

    @property
    def n_rep(self) -> int:
        """The number of repeated splits."""
        return len(self.plan.splits)

    @property
    def strata(self) -> tuple[str, ...]:
        """The strata whose effects are reported."""
        return self.design.identified(self.score.strata_model)

    @property
    def present(self) -> tuple[str, ...]:
        """The strata that have a share."""
        return self.design.present(self.score.strata_model)

    def inputs(self, rep: int) -> ScoreInputs:
        """Return what the score needs for one repetition."""
        return self.inputs_from({key: values[:, rep] for key, values in self.predictions.items()}, self.sample.weights)

    def inputs_from(self, predictions: dict[str, Array], weights: Array | None) -> ScoreInputs:
        """Return what the score needs for other predictions and weights, whose last axis is the rows."""
        sample, pi, threshold = self.sample, predictions[TREATMENT.key], self.plan.config.clipping_threshold
        ipw = [(1 - sample.z) / (1 - pi), sample.z / pi]
        if self.normalize_ipw:
            ipw = [
                values / np.mean(values if weights is None else values * weights, axis=-1, keepdims=True)
                for values in ipw
            ]
        p = [
            predictions[n.key] if n.key in self.plan.known else np.clip(predictions[n.key], threshold, 1 - threshold)
            for n in INTERMEDIATE
        ]
        mu = {cell: predictions[n.key] for cell, n in OUTCOME.items() if n.key in predictions}
        return ScoreInputs(sample.z, sample.s, sample.y, (ipw[0], ipw[1]), (p[0], p[1]), mu)

    def units(self, stratum: str | None = None, rows: Array | None = None, arms: Sequence[int] = (0, 1)) -> Units:
        """Return the units of an estimate for a stratum or for everyone, in the marked ``rows`` or in all."""
        if not self.sample.clusters:
            return Units(self.sample)
        return Units.of(self.sample, self._masses(stratum, rows), self._correlation, arms)

    def basis_units(self, stratum: str, basis: Array, back: Array) -> Units:
        """Return the units of a stratum's coefficients; see :meth:`BasisUnits.on`."""
        if not self.sample.clusters:
            return Units(self.sample, np.full(len(back), np.inf))
        return BasisUnits.on(self.sample, self._masses(stratum, None), self._correlation, basis, back)

    def _masses(self, stratum: str | None, rows: Array | None) -> list[Array]:
        """Weigh the rows that each arm's part of an estimate rests on: the stratum's cell, or failing that the arm."""
        sample, masses = self.sample, []
        for arm in (0, 1):
            own = sample.weigh((sample.z == arm) * (1.0 if rows is None else 1.0 * rows))
            cell = own if stratum is None else own * (sample.s == cell_of(stratum, arm)[1])
            masses.append(cell if cell.any() else own)
        return masses

    def _correlation(self, codes: Array) -> float:
        """Return the larger of the intracluster correlations of the residuals of S and of the outcome."""
        inputs, weigh = self.inputs(0), self.sample.weigh
        outcome = [sum(map(part, inputs.mu)) for part in (inputs.residual, inputs.cell_weight)]
        correlations = []
        for residuals, weights in [(sum(inputs.r), sum(inputs.ipw)), outcome]:
            # The score's own weights would let the few clusters of a small arm, whose sums vanish, decide.
            used = weights > 0
            errors = residuals / np.where(used, weights, 1)
            correlations.append(intracluster_correlation(weigh(errors), weigh(1.0 * used), codes))
        return max(correlations)

    def solve(self, units: Sequence[Units], solver: Solver) -> tuple[Array, Influence]:
        """Run a solver on each repetition, and collect its estimates and the influence values of their units."""
        return self.collect(units, (solver(self.inputs(rep), rep) for rep in range(self.n_rep)))

    def collect(self, units: Sequence[Units], solved: Iterable[Iterable[tuple[Any, Array]]]) -> tuple[Array, Influence]:
        """Gather what a solver gives for each repetition."""
        df, count = np.hstack([each.df for each in units]), max(each.count for each in units)
        values, influence = np.empty((len(df), self.n_rep)), np.empty((self.n_rep, len(df), count))
        ends = np.cumsum([np.size(each.df) for each in units])
        for rep, results in enumerate(solved):
            for each, end, (value, rows) in zip(units, ends, results, strict=True):
                block = slice(end - np.size(each.df), end)
                values[block, rep], influence[rep, block] = value, each.influence(rows, count)
        return values, Influence(influence, self.plan.seed, df)

    def estimates(
        self, index: pd.Index, units: Sequence[Units], solver: Solver, title: str, **options: Any
    ) -> Estimates:
        """Run a solver on each repetition, and name its estimates."""
        result = Estimates(index, *self.solve(units, solver), title, **options)
        result.notes = tuple(dict.fromkeys([*result.notes, *dominance_warnings(index, units)]))
        return result

    def with_outcome(self, y: Array, cells: list[Cell], description: str) -> tuple["Fit", list[str]]:
        """Return the record with the given cells' outcome models refitted to ``y``, and that fit's warnings."""
        sample = replace(self.sample, y=y)
        refit = cross_fit(
            sample, self.plan.for_outcomes(sample, self.design, cells), self.n_jobs, description=description
        )
        return replace(self, sample=sample, predictions=self.predictions | refit.predictions), refit.messages


def dominance_warnings(index: pd.Index, units: Sequence[Units]) -> list[str]:
    """Say which estimates rest on too few clusters for cluster sums, and how their errors were found instead."""
    dominated = np.repeat([each.row_factors is not None for each in units], [np.size(each.df) for each in units])
    if not dominated.any():
        return []
    return [
        Symptom.DOMINANT_CLUSTER(
            f"a single cluster holds about half or more of an arm for {dominated.sum():,} of the estimates "
            f"({show(index[dominated])}), and its sum says nothing of the error. Its rows were taken as independent, "
            "plus, as far as it lies in one arm only, a shock as large as those of all clusters. These intervals hold "
            "for those clusters, not for others like them. For a cluster-robust one, use more clusters at a time."
        )
    ]


def stratum_index(strata: Sequence[str], labels: Any = None, name: Any = None) -> pd.Index:
    """Return an index of strata, or of (stratum, label)."""
    if labels is None:
        return pd.Index(list(strata), name="stratum")
    inner = labels if isinstance(labels, pd.Index) else pd.Index(list(labels), tupleize_cols=False)
    codes, levels = inner.to_flat_index().factorize()
    # Levels in their order of appearance keep the index sorted in pandas' sense, so that .loc stays quiet.
    return pd.MultiIndex(
        levels=[list(strata), levels],
        codes=[np.repeat(np.arange(len(strata)), len(inner)), np.tile(codes, len(strata))],
        names=["stratum", name],
    )
