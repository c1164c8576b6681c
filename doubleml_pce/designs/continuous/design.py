"""The design of a study whose S is any number."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from doubleml_pce.analyses.base import Trait
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note
from doubleml_pce.core.quantiles import quantiles
from doubleml_pce.core.types import Array, Cell, Learners
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.nuisances.keys import key_of, spread_key
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.times import in_days
from doubleml_pce.designs.base import Design, check_names
from doubleml_pce.designs.continuous.copula import StrataCorrelation, rank_cuts
from doubleml_pce.designs.continuous.lattice import fine_enough
from doubleml_pce.designs.continuous.laws import Law
from doubleml_pce.designs.continuous.nuisances import law_nuisances, outcome_surfaces
from doubleml_pce.designs.continuous.ranks import rank_notes, rank_rows
from doubleml_pce.designs.continuous.report import CORRELATION, EFFECT_BY_CHANGE, shape_of_s
from doubleml_pce.designs.continuous.residuals import FALLS, RISES, STAYS, ChangeLayout, ContinuousResiduals, Surface
from doubleml_pce.designs.continuous.scale import is_closely_predicted, on_own_scale
from doubleml_pce.designs.continuous.settings import continuous_design, correlation_warnings, tie_notes
from doubleml_pce.designs.continuous.wording import ChangeWording
from doubleml_pce.designs.discrete.checks import thin_cell_warnings
from doubleml_pce.learners.adapters.sklearn_api import resolve
from doubleml_pce.report.blocks import Part
from doubleml_pce.report.subject import Subject
from doubleml_pce.report.topics import StrataWording, Topic
from doubleml_pce.scores.assumption import Assumption
from doubleml_pce.scores.outcomes import PrincipalIgnorability
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.score import PCEScore
from doubleml_pce.scores.strata import Monotonicity, StrataModel

#: The outcome is predicted at the quantiles of S that bound so many steps.
_GRID_STEPS = 17
#: A stratum with a smaller share is left out, unless the user asks for it.
_LEAST_SHARE = 0.01
#: A share is zero but for rounding up to this size.
_ROUNDING = 1e-9


@dataclass(frozen=True, kw_only=True)
class ContinuousDesign(Design):
    """Each arm is one cell, and the strata are regions of the change that treatment makes in S."""

    layout: ChangeLayout
    #: For each arm, the values of S at which the outcome is predicted. A constant S has one.
    grids: tuple[tuple[float, ...], ...]
    #: The strata whose fitted share is large enough. Before a fit, all pairs of a treated and a control row decide.
    common: tuple[str, ...]
    #: Whether each row has its nodes at other ranks; see lattice.py.
    is_staggered: bool = False
    #: Whether S is modelled on its own scale, and not by its normal score; see scale.py.
    has_own_scale: bool = False

    keeps_residuals: ClassVar[bool] = True

    @classmethod
    def within(cls, margin: float, sample: Sample, strata: str | Iterable[str] | None) -> "ContinuousDesign":
        """Read the design off a sample. Changes up to the ``margin`` count as none."""
        margin = in_days(margin)
        if isinstance(margin, bool) or not isinstance(margin, Real) or not 0 <= float(margin) < np.inf:
            raise RefusalError(
                f"margin must be a finite number of at least 0, in the units of S, but is {margin!r}.", "bad_argument"
            )
        layout = ChangeLayout.within(float(margin))
        weights = sample.weigh(np.ones(len(sample)))
        by_arm = [(sample.intermediate[sample.rows(z)], weights[sample.rows(z)]) for z in (0, 1)]
        grids = tuple(tuple(np.unique(quantiles(*of_arm, rank_cuts(_GRID_STEPS))).tolist()) for of_arm in by_arm)
        parts = _parts_of_pairs(*by_arm[0], *by_arm[1], layout.reach)
        requested = check_names(strata, list(layout.strata))
        return cls(
            names=sample.names,
            layout=layout,
            counts={(z, 0): len(values) for z, (values, _) in enumerate(by_arm)},
            truncated=False,
            requested=requested,
            grids=grids,
            common=_common(parts, requested),
            has_own_scale=is_closely_predicted(sample, [z for z in (0, 1) if len(grids[z]) > 1]),
        )

    def traits(self, fit: Fit) -> list[Trait]:
        return [Trait("s_continuous", "with s_continuous", (self.names.s,))]

    def settings(self) -> dict[str, Any]:
        return {"margin": self.layout.margin}

    @property
    def varying_arms(self) -> list[int]:
        """The arms in which S is not constant."""
        return [z for z, grid in enumerate(self.grids) if len(grid) > 1]

    @property
    def needs_strata_model(self) -> bool:
        return len(self.varying_arms) == 2

    def require_score(self, score: PCEScore) -> None:
        model = score.strata_model
        is_default = repr(model) == repr(Monotonicity())
        if is_default and self.needs_strata_model:
            raise RefusalError(
                f"{self.names.s!r} varies in both arms, so with s_continuous the strata depend on how its two values "
                "go together, which no data can show. Pass score=PCEScore(StrataCorrelation(0.5)), and then try "
                "several values with sensitivity().",
                "needs_correlation",
                [self.names.s],
            )
        others: list[Assumption] = [] if is_default or isinstance(model, StrataCorrelation) else [model]
        others += [other for other in score.models[1:] if not isinstance(other, PrincipalIgnorability)]
        if others:
            raise RefusalError(
                f"{type(others[0]).__name__} is not available with s_continuous, which takes StrataCorrelation alone. "
                f"To use it, cut {self.names.s!r} into bands, and list them in s_levels.",
                "not_with_s_continuous",
                [self.names.s],
            )

    def present(self, model: StrataModel) -> tuple[str, ...]:
        return self.common

    def settled(self, fit: Fit) -> Fit:
        """Decide on the strata from their fitted shares. People may differ far more than treatment changes them."""
        fit, shares = fine_enough(fit, self.layout.indicators, len(self.layout.strata))
        common = _common(dict(zip(self.layout.strata, shares.tolist(), strict=True)), self.requested)
        return fit if common == self.common else replace(fit, design=replace(continuous_design(fit), common=common))

    def _obstacle(self, stratum: str, model: StrataModel, allowed: tuple[str, ...]) -> str:
        if stratum in self.common:
            return ""
        return f"with margin={self.layout.margin:g}, hardly anyone belongs to it"

    def prepared(self, unfitted: Fit) -> tuple[Sample, list[Note]]:
        sample = unfitted.sample
        return on_own_scale(sample, self.varying_arms) if self.has_own_scale else sample, []

    def outcome_key(self, cell: Cell) -> str:
        return key_of("ml_g", cell[0])

    def outcome_models(self, sample: Sample, cells: list[Cell], learners: Learners) -> list[Nuisance]:
        return outcome_surfaces(sample, self.grids, resolve(learners["ml_g"], "ml_g", sample.is_binary(cells)))

    def nuisances(self, sample: Sample, design: Design, learners: Learners) -> list[Nuisance]:
        return law_nuisances(self.varying_arms, resolve(learners["ml_r"], "ml_r", binary=False))

    def _complete_residuals(self, sample: Sample, pi: tuple[Array, Array], predictions: dict[str, Array]) -> Residuals:
        s = sample.intermediate
        control, treated = (Surface(np.array(self.grids[z]), predictions[key_of("ml_g", z)]) for z in (0, 1))
        mu = {(0, 0): control.at_observed(s), (1, 0): treated.at_observed(s)}
        y = self.outcome.values_to_score(sample, mu, predictions)
        laws = (self._law(0, sample, predictions), self._law(1, sample, predictions))
        return ContinuousResiduals(
            layout=self.layout,
            z=sample.z,
            s=sample.s,
            y=y,
            pi=pi,
            p={},
            mu=mu,
            s_values=s,
            laws=laws,
            surfaces=(control, treated),
        )

    def _law(self, z: int, sample: Sample, predictions: dict[str, Array]) -> Law:
        if z not in self.varying_arms:
            return Law.constant(self.grids[z][0], len(sample))
        weights = sample.weigh(1.0 * (sample.z == z))
        scores = np.asarray(sample.s_scores)
        centre, spread = predictions[key_of("ml_r", z)], predictions[spread_key(z)]
        return Law.of(
            z,
            sample.intermediate,
            scores,
            weights,
            centre,
            spread,
            staggered=self.is_staggered,
            own_scale=self.has_own_scale,
        )

    def unmoved(self, fit: Fit) -> tuple[str, ...]:
        if STAYS not in self.common:
            raise RefusalError(
                "Treatment changes S for nearly everyone, so there is nothing to test. Fit with a margin.",
                "nothing_to_test",
                [self.names.s],
            )
        return (STAYS,)

    def setup_notes(self, unfitted: Fit) -> list[Note]:
        return thin_cell_warnings(self, unfitted.score.strata_model) + tie_notes(unfitted)

    def fit_notes(self, fit: Fit) -> list[Note]:
        return rank_notes(fit)

    def score_notes(self, fit: Fit) -> list[Note]:
        return correlation_warnings(fit)

    def diagnostics(self, fit: Fit) -> dict[tuple[str, str], float]:
        return rank_rows(fit)

    def summary_lines(self, sample: Sample, design: Design, score: PCEScore) -> list[str]:
        names = self.names
        if self.needs_strata_model:
            return [f"Continuous {names.s}: its values in the two arms go together as {score.strata_model!r} says"]
        constant = 1 - self.varying_arms[0]
        return [f"Continuous {names.s}, one-sided: it is {self.grids[constant][0]:g} wherever {names.cell(constant)}"]

    def findings(self, fit: Fit) -> list[Topic]:
        return [EFFECT_BY_CHANGE]

    def model_checks(self, subject: Subject) -> Iterable[Part]:
        return shape_of_s(subject)

    def sensitivities(self, fit: Fit) -> list[Topic]:
        return [CORRELATION] if self.needs_strata_model else []

    def wording(self) -> StrataWording:
        return ChangeWording(self.names, self.layout.margin, self.common)


def _common(shares: dict[str, float], requested: tuple[str, ...] | None) -> tuple[str, ...]:
    """Return the strata that are large enough, and any that the user asked for and that can occur."""
    return tuple(
        stratum
        for stratum, share in shares.items()
        if share >= (_ROUNDING if stratum in (requested or ()) else _LEAST_SHARE)
    )


def _parts_of_pairs(s0: Array, weights0: Array, s1: Array, weights1: Array, reach: float) -> dict[str, float]:
    """Return the part of all pairs of a control and a treated row that falls in each stratum."""
    order = np.argsort(s0)
    below = np.r_[0, np.cumsum(weights0[order])] / weights0.sum()
    rises = np.average(below[np.searchsorted(s0[order], s1 - reach, side="left")], weights=weights1)
    falls = 1 - np.average(below[np.searchsorted(s0[order], s1 + reach, side="right")], weights=weights1)
    return {RISES: rises, STAYS: 1 - rises - falls, FALLS: falls}
