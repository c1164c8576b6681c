"""An S with more than two ordered levels."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from doubleml_pce.analyses.base import Trait
from doubleml_pce.analyses.checks.small_strata import (
    CLEARLY_POSITIVE,
    contrary_verb,
    reversed_arguments,
    robust_advice,
    small_strata,
)
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note
from doubleml_pce.core.symptoms import NEGATIVE_SHARE, SMALL_STRATUM
from doubleml_pce.core.types import Array
from doubleml_pce.designs.discrete.report import CONTINUATION
from doubleml_pce.designs.feature import Feature
from doubleml_pce.report.topics import Topic
from doubleml_pce.results.intervals.wald import quantile
from doubleml_pce.results.units.base import ratio
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.strata import Monotonicity


@dataclass(frozen=True)
class Levels(Feature):
    """Monotonicity alone then leaves the strata open, and theta says how people move through the middle levels."""

    def traits(self, fit: Fit) -> list[Trait]:
        return [Trait("levels", "with more than two s_levels", (fit.sample.names.s,))]

    def require_assumptions(self, fit: Fit) -> None:
        model = fit.score.outcome_model
        if model.departs() and not isinstance(fit.score.strata_model, Monotonicity):
            raise RefusalError(
                f"With more than two s_levels, {type(model).__name__} is only available under Monotonicity, not under "
                f"{fit.score.strata_model!r}. Relax one assumption at a time.",
                "not_with_levels",
                [fit.sample.names.s],
            )

    def sensitivities(self, fit: Fit) -> list[Topic]:
        return [CONTINUATION] if fit.design.needs_strata_model else []


def level_share_warnings(fit: Fit, survivors_only: bool) -> list[Note]:
    """Warn of levels that move against monotonicity, and once of all small strata."""
    return _falling_level_warnings(fit) + _small_pair_warnings(fit, survivors_only)


def _falling_level_warnings(fit: Fit) -> list[Note]:
    """Warn of each of several levels of S whose probability of being reached moves against monotonicity."""
    model = fit.score.strata_model
    names = fit.sample.names
    levels = fit.layout.levels[1:]
    if not isinstance(model, Monotonicity) or not levels:
        return []

    def solver(residuals: Residuals) -> Iterator[tuple[float, Array]]:
        for lift in residuals.lifted():
            yield ratio(fit.sample, lift.debiased, np.ones(len(fit.sample)))

    lifts = fit.estimates(
        pd.Index(levels), [fit.units()] * len(levels), solver, fit.estimand("share", "Change in reaching each level")
    )
    messages = []
    for level, lift, error, df in zip(levels, lifts.coef, lifts.se, lifts.df, strict=True):
        if model.step * lift < quantile(0.025 / len(levels), df) * error:
            detail = (
                f"{names.z} {contrary_verb(fit)} the probability of {names.at_least(level)} by {abs(lift):.3f} "
                f"(standard error {error:.3f}), which contradicts monotonicity. Check the order of s_levels. Use "
                f"{reversed_arguments(fit)} if that holds at all levels, or else StrataOddsRatio."
            )
            messages.append(NEGATIVE_SHARE(detail, columns=[names.z, names.s]))
    return messages


def _small_pair_warnings(fit: Fit, survivors_only: bool) -> list[Note]:
    """Warn once of all the small strata of a design with several levels of S."""
    small = small_strata(fit)
    if not small:
        return []
    all_unions = fit.layout.unions
    unions = [name for name, pairs in all_unions.items() if len(pairs) > 1 and set(pairs) & set(small)]
    if unions and (fit.shares_of(tuple(unions)).t_stat < CLEARLY_POSITIVE).any():
        # Too few move at all, so neither a union of strata nor merged levels would help.
        remedy = "Report"
    elif unions and not survivors_only:
        remedy = f"Pool the pairs with strata={unions}, merge levels, or report"
    elif set(small) <= set(all_unions):
        remedy = "Report"
    else:
        remedy = "Merge levels, or report"
    detail = (
        f"the share of {', '.join(small)} is not clearly above zero, so their estimates and intervals are unreliable. "
        f"{remedy} {robust_advice(fit)}"
    )
    return [SMALL_STRATUM(detail, concerns=small)]
