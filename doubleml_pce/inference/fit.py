"""The frozen record of a fit, which is all that the analyses see."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._correlation import intracluster_correlation
from doubleml_pce._stored import Stored
from doubleml_pce._text import show
from doubleml_pce._types import Array, Cell
from doubleml_pce._warnings import Note, Symptom
from doubleml_pce.adapters.sklearn_api import members
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.data.sample import Sample
from doubleml_pce.design.design import Design
from doubleml_pce.design.keys import key_of
from doubleml_pce.inference.basis_units import BasisUnits
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.inference.influence import Influence
from doubleml_pce.inference.labels import stratum_index
from doubleml_pce.inference.maketables import Origin
from doubleml_pce.inference.shares import share_proportions
from doubleml_pce.inference.units import Spread, Units, ratio
from doubleml_pce.nuisance.losses import gain_over_constant, loss
from doubleml_pce.nuisance.plan import Plan
from doubleml_pce.nuisance.propensity import arm_probabilities
from doubleml_pce.nuisance.restricted_mean import reduced
from doubleml_pce.nuisance.shared import is_auto
from doubleml_pce.scores.layout import Layout
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.score import PCEScore, StratumScore

#: With fewer rows, the intervals of ``"auto"`` use t quantiles. The rule for their degrees of freedom is empirical.
SMALL_STUDY = 400
_ROWS_PER_DF = 8
_LEAST_DF = 10.0

#: One repetition's estimates, singly or in blocks, each with its rows' influence values.
Solver = Callable[[Residuals], Iterable[tuple[Any, Array]]]


@dataclass(frozen=True, eq=False)
class Fit(Stored):
    """The checked sample, the nuisance predictions (one column a repetition) and the score."""

    sample: Sample
    design: Design
    plan: Plan
    predictions: dict[str, Array]
    score: PCEScore
    normalize_ipw: bool
    #: The parallelism of the fit, which analyses that refit the outcome models use too.
    n_jobs: int | None = None
    #: The hazards' losses and gains, which cannot be told from the predictions that are kept of them.
    judgements: dict[str, tuple[Array, float]] = field(default_factory=dict)

    @property
    def n_rep(self) -> int:
        """The number of repeated splits."""
        return len(self.plan.splits)

    @property
    def comparisons(self) -> dict[Any, "Fit"]:
        """The record of each treatment against the control, by its label. Strata and scores belong to one of these."""
        return {self.sample.names.arm(self.layout.arms[1]): self} if self.layout.strata else self._parts

    @cached_property
    def _parts(self) -> dict[Any, "Fit"]:
        return {label: replace(self, design=own) for label, own in self.design.comparisons.items()}

    @cached_property
    def strata(self) -> tuple[str, ...]:
        """The strata whose effects are reported."""
        return self.design.identified(self.score.strata_model)

    @cached_property
    def present(self) -> tuple[str, ...]:
        """The strata that have a share, without pools."""
        return self.design.present(self.score.strata_model)

    @property
    def layout(self) -> Layout:
        """The design's cells and strata."""
        return self.design.layout

    @cached_property
    def cells(self) -> list[Cell]:
        """The cells of the strata whose effects are reported."""
        return self.design.needed(self.score.strata_model)

    @property
    def outcome(self) -> str:
        """What the effects are on, in the user's terms."""
        grid, name = self.design.grid, self.sample.names.y
        return str(name) if grid is None else f"{name} (event-free time up to {grid.horizon:g})"

    @property
    def origin(self) -> Origin:
        """What a table says of the data behind the estimates."""
        rows = int(self.sample.rows().sum())
        return Origin(self.outcome, rows, self.sample.cluster_counts(), self.sample.names, repr(self.score))

    def rows(self, stratum: str, arm: int) -> Array:
        """Mark the rows among which a stratum is seen under control (0) or under treatment (1)."""
        return np.any([self.sample.rows(*cell) for cell in self.layout.cells_of(stratum, arms=[arm])], axis=0)

    def arm_name(self, arm: int) -> str:
        """Describe an arm in words that suit every comparison."""
        return "treatment" if arm and self.sample.names.n_arms > 2 else self.sample.names.cell(arm)

    @cached_property
    def shares(self) -> Estimates:
        """The size of every stratum that has one."""
        return self._sizes(self.present)

    @property
    def sizes(self) -> Estimates:
        """The shares, followed by those of the pools that are reported."""
        pools = tuple(u for u in self.strata if u in self.layout.pools)
        return self._sizes(self.present + pools) if pools else self.shares

    def _sizes(self, strata: tuple[str, ...]) -> Estimates:
        def solver(residuals: Residuals) -> Iterator[tuple[float, Array]]:
            for stratum in strata:
                yield ratio(self.sample, self.score.of(residuals, stratum).delta, np.ones(len(self.sample)))

        result = self.estimates(stratum_index(strata), [self.units()] * len(strata), solver, "Share of the population")
        result._proportions = share_proportions(result, self.sample, self.score.strata_model, self.repetitions())
        return result

    def reduced(self) -> "Fit":
        """Return the record that can be scored, from one whose predictions still hold the hazards of every bin."""
        if self.design.grid is None:
            return self
        predictions, judgements = reduced(self.sample, self.plan, self.predictions)
        return replace(self, predictions=predictions, judgements=judgements)

    def loss(self, key: str) -> Array:
        """Return a nuisance's loss, one row a repetition."""
        return (
            self.judgements[key][0]
            if key in self.judgements
            else loss(self.plan.table[key], self.sample, self.predictions[key])
        )

    def gain(self, key: str) -> float:
        """Return the part of a constant's loss that a nuisance removes."""
        if key in self.judgements:
            return self.judgements[key][1]
        return gain_over_constant(self.plan.table[key], self.sample, self.plan, self.predictions[key])[0]

    def rescored(self, score: PCEScore, design: Design) -> "Fit":
        """Return the record under another score. It keeps what it knows of the strata if their model is the same."""
        other = replace(self, score=score, design=design)
        if score.strata_model is self.score.strata_model:
            kept = ("shares", "present", *(("strata", "cells") if design is self.design else ()))
            vars(other).update({name: vars(self)[name] for name in kept if name in vars(self)})
        return other

    def take(self, rows: Array) -> "Fit":
        """Return the record on some rows, which may repeat. Every copy of a row stays in that row's fold."""

        def among(side: Array) -> Array:
            return np.flatnonzero(np.isin(rows, side, kind="table"))

        splits = [[(among(training), among(test)) for training, test in folds] for folds in self.plan.splits]
        table = {
            key: replace(each, known=each.known[rows]) if np.ndim(each.known) else each
            for key, each in self.plan.table.items()
        }
        predictions, external = (
            {key: values[rows] for key, values in by_key.items()} for by_key in (self.predictions, self.plan.external)
        )
        plan, score = replace(self.plan, table=table, splits=splits, external=external), self.score.take(rows)
        return replace(self, sample=self.sample.take(rows), plan=plan, predictions=predictions, score=score)

    def unfitted(self, strata: Iterable[str]) -> list[Cell]:
        """Return those of the strata's cells whose outcome model was not fitted."""
        return [cell for cell in self.layout.cells_of(*strata) if key_of("ml_g", *cell) not in self.predictions]

    def repetitions(self) -> Iterator[Residuals]:
        """Yield what the score needs, for one repetition at a time."""
        return map(self.residuals, range(self.n_rep))

    def scores(self, stratum: str) -> Iterator[StratumScore]:
        """Yield a stratum's parts of the score, for one repetition at a time."""
        return (self.score.of(residuals, stratum) for residuals in self.repetitions())

    def residuals(self, rep: int) -> Residuals:
        """Return what the score needs for one repetition."""
        return self.residuals_from(
            {key: values[:, rep] for key, values in self.predictions.items()}, self.sample.weights
        )

    def propensities(self, predictions: dict[str, Array]) -> tuple[Array, Array]:
        """Return the probabilities of the control and of the treatment."""
        entries = self.plan.assignment
        floor = self.plan.config.clipping_threshold * (entries[0].known is None)
        return arm_probabilities([predictions[entry.key] for entry in entries], self.layout.arms[1], floor)

    def residuals_from(self, predictions: dict[str, Array], weights: Array | None) -> Residuals:
        """Return what the score needs for other predictions and weights, whose last axis is the rows."""
        threshold = self.plan.config.clipping_threshold
        # The propensity is stored clipped, but the probabilities of S as they were predicted.
        learned = (
            e for e in self.plan.table.values() if e.role == "ml_r" and e.known is None and e.z in self.layout.arms
        )
        clipped = {entry.key: np.clip(predictions[entry.key], threshold, 1 - threshold) for entry in learned}
        residuals = self.design.residuals(self.sample, self.propensities(predictions), predictions | clipped, threshold)
        return residuals.normalized(weights) if self.normalize_ipw else residuals

    def units(self, stratum: str | None = None, rows: Array | None = None, arms: Sequence[int] = (0, 1)) -> Units:
        """Return the units of an estimate for a stratum or for everyone, in the marked ``rows`` or in all."""
        if not self.sample.clusters:
            return Units(self.sample, self.df_of_rows)
        return self.units_in(self.sample, stratum, rows, arms)

    @cached_property
    def df_of_rows(self) -> float:
        """The degrees of freedom without clusters. They are finite only for ``"auto"`` in a small study.

        There the learners' own errors add a tenth or so to the variance, which the influence values do not show.
        """
        rows = int(self.sample.rows().sum())
        learners = [learner for key, learner in self.plan.estimators.items() if key not in self.plan.external]
        uses_auto = any(is_auto(member) for learner in learners for member in members(learner))
        return max(rows / _ROWS_PER_DF, _LEAST_DF) if uses_auto and rows < SMALL_STUDY else np.inf

    def units_in(
        self, part: Sample, stratum: str | None, rows: Array | None = None, arms: Sequence[int] = (0, 1)
    ) -> Units:
        """Return the units of a clustered estimate that rests on a part of the sample."""
        return Units.of(part, self._masses(part, stratum, rows), lambda name: self._spreads[name], arms)

    def basis_units(self, stratum: str, basis: Array, back: Array) -> Units:
        """Return the units of a stratum's coefficients; see :meth:`BasisUnits.on`."""
        if not self.sample.clusters:
            return Units(self.sample, np.full(len(back), self.df_of_rows))
        masses = self._masses(self.sample, stratum, None)
        return BasisUnits.on(self.sample, masses, lambda name: self._spreads[name], basis, back)

    def _masses(self, sample: Sample, stratum: str | None, rows: Array | None) -> list[Array]:
        """Weigh the rows that each arm's part of an estimate rests on: the stratum's cell, or failing that the arm."""
        masses = []
        for arm, z in enumerate(self.layout.arms):
            own = sample.weigh((sample.z == z) * (1.0 if rows is None else 1.0 * rows))
            cells = [] if stratum is None else self.layout.cells_of(stratum, arms=[arm])
            inside = own * sum(sample.s == s for _, s in cells)
            masses.append(inside if inside.any() else own)
        return masses

    @cached_property
    def _spreads(self) -> dict[Any, Spread]:
        """For each cluster variable, the larger intracluster correlation of the residuals of S and of the outcome."""
        # The score's own weights would let the few clusters of a small arm, whose sums vanish, decide.
        errors = [
            (self.sample.weigh(values), self.sample.weigh(1.0 * rows)) for values, rows in self.residuals(0).errors()
        ]
        return {
            name: (
                max(intracluster_correlation(*each, codes) for each in errors),
                int(np.count_nonzero(np.bincount(codes))),
            )
            for name, codes in self.sample.clusters.items()
        }

    def solve(self, units: Sequence[Units], solver: Solver) -> tuple[Array, Influence]:
        """Run a solver on each repetition, and collect its estimates and the influence values of their units."""
        return self.collect(units, map(solver, self.repetitions()))

    def collect(self, units: Sequence[Units], solved: Iterable[Iterable[tuple[Any, Array]]]) -> tuple[Array, Influence]:
        """Gather what a solver gives for each repetition."""
        df, count = np.hstack([[], *(each.df for each in units)]), max((each.count for each in units), default=1)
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
        result = Estimates(index, *self.solve(units, solver), title, self.origin, **options)
        result.notes = tuple(dict.fromkeys([*result.notes, *dominance_warnings(index, units)]))
        return result

    def with_outcome(self, sample: Sample, cells: list[Cell], description: str) -> tuple["Fit", list[str]]:
        """Return the record with the cells' models refitted to another sample's outcome, and that fit's warnings."""
        plan = self.plan.for_outcomes(sample, self.design, cells)
        if self.design.grid is None:
            # Who responds does not change with the outcome.
            plan = plan.with_entries(
                e for e in plan.table.values() if e.role == "ml_g" or e.key not in self.predictions
            )
        refit = fit_nuisances(sample, plan, self.n_jobs, description=description)
        added = replace(self, sample=sample, plan=plan, predictions=refit.predictions).reduced().predictions
        return replace(self, sample=sample, predictions=self.predictions | added), refit.messages


def dominance_warnings(index: pd.Index, units: Sequence[Units]) -> list[Note]:
    """Say which estimates rest on too few clusters for cluster sums, and how their errors were found instead."""
    dominated = np.array([each.row_factors is not None for each in units for _ in range(np.size(each.df))])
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
