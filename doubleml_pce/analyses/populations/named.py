"""Effects among the treated, the controls or the overlap population. Nothing is fitted again."""

from dataclasses import replace

from doubleml_pce.analyses.base import ONLY_DISCRETE_S, ONLY_STRONG_INSTRUMENT, Auditing, analysis
from doubleml_pce.analyses.checks.small_strata import small_share_warnings
from doubleml_pce.analyses.effects.quantities import Quantity
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.scores.populations import POPULATIONS, PopulationScore


def check_population(population: str, ml_t: object, weights_col: object) -> None:
    """Refuse an unknown name, and the arguments that only a table has a use for."""
    if population not in POPULATIONS:
        raise RefusalError(
            f"population must be one of {list(POPULATIONS)} or a DataFrame, but is {population!r}.", "bad_argument"
        )
    for name, value in {"ml_t": ml_t, "weights_col": weights_col}.items():
        if value is not None:
            raise RefusalError(
                f"{name} is for a table of other people, not for {population!r}. Leave it out.", "ignored_setting"
            )


@analysis("target", refuses=ONLY_DISCRETE_S | ONLY_STRONG_INSTRUMENT, auditing=Auditing())
def in_named_population(fit: Fit, population: str, quantity: Quantity) -> Estimates:
    """Estimate the effects, shares or means in a population that the propensity defines."""
    is_known = all(entry.known is not None and entry.key not in fit.plan.external for entry in fit.plan.assignment)
    tilted = replace(fit, score=PopulationScore(fit.score, population, is_known))
    result = quantity.estimate(tilted)
    words = POPULATIONS[population]
    small = small_share_warnings(tilted.sizes, fit, words)
    return result._described(result._estimand.among(population, words))._noted(small)
