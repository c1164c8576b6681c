"""The frozen record of a fit, which is all that the analyses see."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from doubleml_pce._stored import Stored
from doubleml_pce.analyses.effects.shares import share_rule
from doubleml_pce.analyses.weights.balancing import Balancer
from doubleml_pce.core.notes import Note
from doubleml_pce.core.types import Array, Cell
from doubleml_pce.crossfit.clipping import chances_of_arms, to_be_scored
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.data.sample import Sample
from doubleml_pce.results.estimand import DIFFERENCE, EFFECT, LEVEL, Estimand, Origin
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.influence import Influence
from doubleml_pce.results.labels import stratum_index
from doubleml_pce.results.units.base import Spread, Units, ratio
from doubleml_pce.results.units.dominance import dominance_warnings
from doubleml_pce.results.units.finder import UnitFinder, cluster_spreads, df_without_clusters
from doubleml_pce.scores.layout import Layout
from doubleml_pce.scores.outcomes import PrincipalIgnorability
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.score import PCEScore, StratumScore

if TYPE_CHECKING:
    from doubleml_pce.designs.base import Design

#: One repetition's estimates, singly or in blocks, each with its rows' influence values.
Solution = Iterable[tuple[float | Array, Array]]
Solver = Callable[[Residuals], Solution]


@dataclass(frozen=True, eq=False)
class Fit(Stored):
    """The checked sample, the nuisance predictions (one column a repetition) and the score.

    ``refits.py`` makes records for other rows or outcomes.
    """

    sample: Sample
    design: "Design"
    plan: Plan
    predictions: dict[str, Array]
    score: PCEScore
    normalize_ipw: bool
    #: The parallelism of the fit, which analyses that refit the outcome models use too.
    n_jobs: int | None = None
    #: Each hazard's losses and its gain over a constant. They cannot be told from the predictions that are kept.
    hazard_losses: dict[str, tuple[Array, float]] = field(default_factory=dict)
    #: With ``balance_ipw``, what balances the arms' weights.
    balancer: Balancer | None = None
    #: If they were stored, the models behind the predictions, by nuisance, repetition and fold.
    models: dict[str, list[list[BaseEstimator]]] | None = None
    #: A record with the same predictions and strata model, which saves working out the strata and shares again.
    #: ``replace`` leaves it behind, since it may change either.
    _same_strata: "Fit | None" = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.balancer is not None and not self.balancer.suits(self.sample):
            # This is a copy with other rows or covariates.
            object.__setattr__(self, "balancer", Balancer(self.sample))
        object.__setattr__(self, "plan", self.plan.given(self.predictions))

    def __getstate__(self) -> dict[str, Any]:
        not_stored = ("_kept_residuals", "denominators")
        attributes = {name: value for name, value in self.__dict__.items() if name not in not_stored}
        return super().__getstate__() | {"attributes": attributes}

    @property
    def n_rep(self) -> int:
        """The number of repeated splits."""
        return len(self.plan.splits)

    @property
    def layout(self) -> Layout:
        """The design's cells and strata."""
        return self.design.layout

    @property
    def comparisons(self) -> dict[Hashable, "Fit"]:
        """The record of each treatment against the control, by its label. Strata and scores belong to one of these."""
        if self.layout.strata:
            return {self.sample.names.arm(self.layout.arms[1]): self}
        return self._parts

    @cached_property
    def _parts(self) -> dict[Hashable, "Fit"]:
        designs = self.design.comparisons_under(self.score.strata_model)
        return {label: replace(self, design=design) for label, design in designs.items()}

    # The strata and their cells.

    @cached_property
    def strata(self) -> tuple[str, ...]:
        """The strata whose effects are reported."""
        if self._same_strata is not None and self._same_strata.design is self.design:
            return self._same_strata.strata
        return self.design.identified(self.score.strata_model)

    @cached_property
    def present(self) -> tuple[str, ...]:
        """The strata that have a share, without unions of strata."""
        if self._same_strata is not None:
            return self._same_strata.present
        return self.design.present(self.score.strata_model)

    @cached_property
    def cells(self) -> list[Cell]:
        """The cells whose outcomes the reported effects need."""
        if twin := self._with_same_cells:
            return twin.cells
        return self.design.modelled(self.score)

    @property
    def _with_same_cells(self) -> "Fit | None":
        """A record that has the same strata, and estimates them from the same rows."""
        twin = self._same_strata
        if twin is None or twin.design is not self.design:
            return None
        return twin if twin.score.direct_effects.keys() == self.score.direct_effects.keys() else None

    def cells_of(self, *strata: str, arms: Sequence[int] = (0, 1)) -> list[Cell]:
        """Return the cells whose outcomes give the means of some strata, in both arms or in one."""
        return self.design.outcome_cells(self.score, strata, arms)

    def rows(self, stratum: str, arm: int) -> Array:
        """Mark the rows that give a stratum's mean under control (0) or under treatment (1)."""
        return np.any([self.sample.rows(*cell) for cell in self.cells_of(stratum, arms=[arm])], axis=0)

    def unfitted(self, strata: Iterable[str]) -> list[Cell]:
        """Return those of the cells that the strata need whose outcome model was not fitted."""
        return [cell for cell in self.cells_of(*strata) if self.design.outcome_key(cell) not in self.predictions]

    # The exclusion restriction.

    @property
    def direct_effects(self) -> dict[str, Any]:
        """The effect that the exclusion restriction gives each stratum that has a share. Without it, nothing."""
        return {stratum: effect for stratum, effect in self.score.direct_effects.items() if stratum in self.present}

    def is_assumed(self, stratum: str) -> bool:
        """Say whether the exclusion restriction states a stratum's effect, given the covariates."""
        return bool(self.direct_effects) and set(self.layout.pairs(stratum)) <= set(self.direct_effects)

    def is_instrumented(self, stratum: str) -> bool:
        """Say whether a stratum's means are differences between the arms, as the compliers' are with an instrument."""
        return bool(self.direct_effects) and any(map(self.layout.step, self.layout.pairs(stratum)))

    def is_restricted(self, stratum: str) -> bool:
        """Say whether the exclusion restriction enters a stratum's effect."""
        return self.is_assumed(stratum) or self.is_instrumented(stratum)

    def unrestricted(self) -> "Fit":
        """Return the record with principal ignorability in the place of any exclusion restriction."""
        if not self.score.direct_effects:
            return self
        return self.rescored(self.score.replace(PrincipalIgnorability()), self.design)

    @cached_property
    def shares(self) -> Estimates:
        """The size of every stratum that has one."""
        if self._same_strata is not None:
            return self._same_strata.shares
        return self.shares_of(self.present)

    @property
    def sizes(self) -> Estimates:
        """The shares, followed by those of the unions of strata that are reported."""
        unions = tuple(stratum for stratum in self.strata if stratum in self.layout.unions)
        return self.shares_of(self.present + unions) if unions else self.shares

    @property
    def reported_shares(self) -> Estimates:
        """The shares, followed by those of the open unions that were asked for."""
        unions = tuple(filter(self.layout.is_open, self.strata))
        return self.shares_of(self.present + unions) if unions else self.shares

    def shares_of(self, strata: tuple[str, ...]) -> Estimates:
        """Estimate the sizes of some strata, or of unions of strata."""

        def solver(residuals: Residuals) -> Solution:
            for stratum in strata:
                if self.layout.is_open(stratum) and self.layout.pairs(stratum) == self.present:
                    yield 1.0, np.zeros(len(self.sample))
                else:
                    yield ratio(self.sample, self.score.of(residuals, stratum).delta, self.score.everyone(residuals))

        estimand = self.estimand("share", "Share of the population", LEVEL)
        result = self.estimates(stratum_index(strata), [self.units()] * len(strata), solver, estimand)
        return result._ruled(share_rule(result, self.sample, self.layout, self.score.strata_model, self.repetitions()))

    @cached_property
    def denominators(self) -> Estimates:
        """What each reported stratum's estimates divide by, in the units of those estimates."""
        if twin := self._with_same_cells:
            return twin.denominators
        ones = np.ones(len(self.sample))

        def solver(residuals: Residuals) -> Solution:
            return (ratio(self.sample, self.score.of(residuals, stratum).delta, ones) for stratum in self.strata)

        values, influence = self.solve([self.units(stratum) for stratum in self.strata], solver)
        return Estimates(stratum_index(self.strata), values, influence, self.estimand("share", "Denominators", LEVEL))

    # The fit in the user's terms.

    @property
    def outcome(self) -> str:
        """What the effects are on."""
        return self.design.outcome.describe(self.sample.names.y)

    @property
    def assumptions(self) -> str:
        """The score as it is shown, without a strata model that the design has no use for."""
        return f"PCEScore({', '.join(map(repr, self.design.models_used(self.score)))})"

    @property
    def origin(self) -> Origin:
        """What a table says of the data behind the estimates."""
        n_rows = int(self.sample.rows().sum())
        clusters = self.sample.named_cluster_counts()
        settings: dict[str, Any] = {}
        for feature in self.design.features:
            settings |= feature.settings()
        survey = self.sample.survey_words()
        return Origin(self.outcome, n_rows, clusters, self.sample.names, self.assumptions, settings, survey=survey)

    @property
    def title(self) -> str:
        """The name of the effects."""
        return f"Effect of {self.sample.names.z} on {self.outcome}"

    def estimand(self, quantity: str, title: str, scale: str = DIFFERENCE, **settings: Any) -> Estimand:
        """Return the record of something that is estimated from this fit."""
        return Estimand(title, quantity, self.origin, scale, settings=settings)

    def effect(self, words: str = "", **settings: Any) -> Estimand:
        """Return the record of the effects on the outcome. The ``words`` say what the settings do."""
        return self.estimand(EFFECT, self.title + words, **self.design.outcome.measure, **settings)

    def arm_name(self, arm: int) -> str:
        """Describe an arm in words that suit every comparison."""
        if arm and self.sample.names.n_arms > 2:
            return "treatment"
        return self.sample.names.cell(arm)

    # Other records of the same fit.

    def reduced(self) -> "Fit":
        """Return the record that can be scored, from one whose predictions still hold the hazards of every bin."""
        return self.design.outcome.reduced(self)

    def rescored(self, score: PCEScore, design: "Design") -> "Fit":
        """Return the record under another score. It shares what is known of the strata if their model is the same."""
        other = replace(self, score=score, design=design)
        if self.design.keeps_residuals:
            other.__dict__["_kept_residuals"] = self._kept_residuals
        if score.strata_model is self.score.strata_model:
            object.__setattr__(other, "_same_strata", self)
        return other

    # The inputs of the score.

    def repetitions(self) -> Iterator[Residuals]:
        """Yield what the score needs, for one repetition at a time."""
        return map(self.residuals, range(self.n_rep))

    def scores(self, stratum: str) -> Iterator[StratumScore]:
        """Yield a stratum's parts of the score, for one repetition at a time."""
        return (self.score.of(residuals, stratum) for residuals in self.repetitions())

    def residuals(self, rep: int) -> Residuals:
        """Return what the score needs for one repetition."""
        if rep in self._kept_residuals:
            return self._kept_residuals[rep]
        predictions = {key: values[:, rep] for key, values in self.predictions.items()}
        residuals = self.residuals_from(predictions, self.sample.weights)
        if self.design.keeps_residuals:
            self._kept_residuals[rep] = residuals
        return residuals

    @cached_property
    def _kept_residuals(self) -> dict[int, Residuals]:
        return {}

    def propensities(self, predictions: dict[str, Array]) -> tuple[Array, Array]:
        """Return the probabilities of the control and of the treatment. Known ones are not clipped."""
        return chances_of_arms(self.sample, self.plan, predictions, self.layout.arms[1])

    def residuals_from(self, predictions: dict[str, Array], weights: Array | None) -> Residuals:
        """Return what the score needs for other predictions and weights, whose last axis is the rows."""
        scored = to_be_scored(self.sample, self.plan, predictions, weights)
        residuals = self.design.residuals(self.sample, self.propensities(predictions), scored)
        if self.balancer is not None:
            return replace(residuals, totals=tuple(map(self.balancer.divisor, self.layout.arms, residuals.pi)))
        return residuals.normalized(weights) if self.normalize_ipw else residuals

    # The independent units.

    def units(self, stratum: str | None = None, rows: Array | None = None, arms: Sequence[int] = (0, 1)) -> Units:
        """Return the units of an estimate for a stratum or for everyone, in the marked ``rows`` or in all."""
        if stratum is not None and self.is_instrumented(stratum):
            arms = (0, 1)
        elif stratum is not None and self.is_assumed(stratum):
            arms = [self.score.own_arm(pair) for pair in self.layout.pairs(stratum)]
        return self.unit_finder.of_mean(self.sample, stratum, rows, arms)

    @property
    def unit_finder(self) -> UnitFinder:
        """What finds the units of any estimate."""
        layout = self.layout
        if self.direct_effects:
            # An instrumented stratum has no cells of its own, so its estimates rest on the whole of each arm.
            instrumented = filter(self.is_instrumented, [*layout.strata, *layout.unions])
            layout = replace(layout, unions=layout.unions | dict.fromkeys(instrumented, ()))
        return UnitFinder(layout, self.df_of_rows, lambda name: self._spreads[name], self._is_binary)

    @cached_property
    def _is_binary(self) -> bool:
        return self.design.outcome.is_binary(self.sample, self.cells)

    @cached_property
    def df_of_rows(self) -> float:
        """The degrees of freedom if there are no clusters."""
        return df_without_clusters(self.sample, self.plan)

    @cached_property
    def _spreads(self) -> dict[Hashable, Spread]:
        return cluster_spreads(self.sample, self.residuals(0))

    # From a solver to estimates.

    def solve(self, units: Sequence[Units], solver: Solver) -> tuple[Array, Influence]:
        """Run a solver on each repetition, and collect its estimates and the influence values of their units."""
        return self.collect(units, map(solver, self.repetitions()))

    def collect(self, units: Sequence[Units], solved: Iterable[Solution]) -> tuple[Array, Influence]:
        """Gather the solution of each repetition. There are ``units`` for each of its estimates, or blocks of them."""
        df = np.hstack([np.empty(0), *(block.df for block in units)])
        n_units = max((block.count for block in units), default=1)
        values = np.empty((len(df), self.n_rep))
        influence = np.empty((self.n_rep, len(df), n_units))
        for rep, solution in enumerate(solved):
            start = 0
            for block, (value, by_row) in zip(units, solution, strict=True):
                stop = start + block.n_estimates
                values[start:stop, rep] = value
                influence[rep, start:stop] = block.influence(by_row, n_units)
                start = stop
        return values, Influence(influence, self.plan.seed, df)

    def estimates(
        self, index: pd.Index, units: Sequence[Units], solver: Solver, estimand: Estimand, notes: Iterable[Note] = ()
    ) -> Estimates:
        """Run a solver on each repetition, and name its estimates."""
        values, influence = self.solve(units, solver)
        return Estimates(index, values, influence, estimand, [*notes, *dominance_warnings(index, units)])
