"""An S with more than two ordered levels."""

from dataclasses import dataclass

from doubleml_pce.analyses.base import Trait
from doubleml_pce.analyses.checks.direction import direction_notes
from doubleml_pce.analyses.checks.small_strata import CLEARLY_POSITIVE, WIDE_INTERVALS, fold_advice, small_strata
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note
from doubleml_pce.core.symptoms import SMALL_STRATUM
from doubleml_pce.designs.discrete.report import CONTINUATION
from doubleml_pce.designs.feature import Feature
from doubleml_pce.report.topics import Topic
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
    return direction_notes(fit, []) + _small_pair_warnings(fit, survivors_only)


def _small_pair_warnings(fit: Fit, survivors_only: bool) -> list[Note]:
    """Warn once of all the small strata of a design with several levels of S."""
    small = small_strata(fit)
    if not small:
        return []
    all_unions = fit.layout.unions
    unions = [name for name, pairs in all_unions.items() if len(pairs) > 1 and set(pairs) & set(small)]
    if unions and (fit.shares_of(tuple(unions)).t_stat < CLEARLY_POSITIVE).any():
        # Too few move at all, so neither a union of strata nor merged levels would help.
        remedy = ""
    elif unions and not survivors_only:
        remedy = f" Pool the pairs with strata={unions}, or merge levels."
    elif set(small) <= set(all_unions):
        remedy = ""
    else:
        remedy = " Merge levels."
    detail = (
        f"the share of {', '.join(small)} is not clearly above zero, so {WIDE_INTERVALS}.{remedy}{fold_advice(fit)}"
    )
    return [SMALL_STRATUM(detail, concerns=small)]
