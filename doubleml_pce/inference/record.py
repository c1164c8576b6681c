"""The frozen record of a fit, which is all that the analyses see."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._types import Array, Cell
from doubleml_pce.data.sample import Sample
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.inference.influence import Influence
from doubleml_pce.inference.units import n_units
from doubleml_pce.nuisance.crossfit import cross_fit
from doubleml_pce.nuisance.design import Design
from doubleml_pce.nuisance.plan import Plan
from doubleml_pce.nuisance.table import INTERMEDIATE, OUTCOME, TREATMENT
from doubleml_pce.scores.inputs import ScoreInputs
from doubleml_pce.scores.score import PCEScore

#: One repetition's estimates, each with its influence values.
Solver = Callable[[ScoreInputs, int], Iterable[tuple[float, Array]]]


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

    def solve(self, count: int, solver: Solver) -> tuple[Array, Influence]:
        """Run a solver on each repetition, and collect its ``count`` estimates and their influence values."""
        values, influence = np.empty((count, self.n_rep)), np.empty((self.n_rep, count, n_units(self.sample)))
        for rep in range(self.n_rep):
            for position, result in zip(range(count), solver(self.inputs(rep), rep), strict=True):
                values[position, rep], influence[rep, position] = result
        return values, Influence(influence, self.plan.seed)

    def estimates(self, index: pd.Index, solver: Solver, title: str, **options: Any) -> Estimates:
        """Run a solver on each repetition, and name its estimates."""
        return Estimates(index, *self.solve(len(index), solver), title, **options)

    def with_outcome(self, y: Array, cells: list[Cell], description: str) -> tuple["Fit", list[str]]:
        """Return the record with the given cells' outcome models refitted to ``y``, and that fit's warnings."""
        sample = replace(self.sample, y=y)
        refit = cross_fit(
            sample, self.plan.for_outcomes(sample, self.design, cells), self.n_jobs, description=description
        )
        return replace(self, sample=sample, predictions=self.predictions | refit.predictions), refit.messages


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
