"""A weak instrument: the share of those whose S it moves is not clearly above zero."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from doubleml_pce.analyses.base import ONLY_STRONG_INSTRUMENT, Trait, refusal_of
from doubleml_pce.analyses.effects.shares import CLEARLY_POSITIVE
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import show
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.intervals.restricted import Restricted
from doubleml_pce.results.intervals.wald import WALD, Normal
from doubleml_pce.results.units.base import ratio


def weak_strata(fit: Fit) -> list[str]:
    """Return the reported strata whose effect divides by the first stage, if that is not clearly above zero."""
    instrumented = list(filter(fit.is_instrumented, fit.strata))
    if not instrumented:
        return []
    sizes = fit.sizes
    return [stratum for stratum in sizes.index[sizes.t_stat < CLEARLY_POSITIVE] if stratum in instrumented]


def weakness(fit: Fit) -> list[Trait]:
    """Return the trait of a weak instrument, if any comparison has one."""
    names = fit.sample.names
    for comparison in fit.comparisons.values():
        # Before the fit, nothing is known of the shares.
        if fit.predictions and (weak := weak_strata(comparison)):
            share = comparison.sizes[weak[0]]
            treatment = names.cell(comparison.layout.arms[1]) if names.n_arms > 2 else names.z
            phrase = (
                f"with a weak instrument: {treatment} does not clearly change {names.s}, as the share of {weak[0]} is "
                f"{share.coef[0]:.3f} (standard error {share.se[0]:.3f})"
            )
            return [Trait("weak_instrument", phrase, (names.z, names.s))]
    return []


def require_strong_instrument(fit: Fit, subject: str) -> None:
    """Refuse a part of an analysis, which a message calls ``subject``, if the instrument is weak."""
    for trait in weakness(fit):
        raise refusal_of(subject, trait, ONLY_STRONG_INSTRUMENT[trait.name])


def require_strong_groups(fit: Fit, small: Sequence[tuple]) -> None:
    """Refuse groups in which the instrument is weak. ``small`` has labels that run from a stratum to a group."""
    groups = [" = ".join(map(str, group)) for stratum, *group in small if fit.is_instrumented(stratum)]
    if groups:
        names = fit.sample.names
        raise RefusalError(
            f"gate() is not available with a weak instrument: {names.z} does not clearly change {names.s} in "
            f"{len(groups):,} of the groups ({show(groups)}). Merge groups, or fit such a group by itself and call "
            "robust_confset().",
            "not_with_weak_instrument",
            [names.z, names.s],
        )


def with_tests_of_numerators(fit: Fit, effects: Estimates) -> Estimates:
    """Return the effects with Anderson and Rubin's test for each stratum that has a weak instrument."""
    weak = weak_strata(fit)
    rule = effects._rule
    if not weak or not isinstance(rule, Restricted):
        return effects
    ones = np.ones(len(fit.sample))
    solved = []
    for residuals in fit.repetitions():
        scores = [fit.score.of(residuals, stratum) for stratum in weak]
        solved.append([ratio(fit.sample, score.phi(1) - score.phi(0), ones) for score in scores])
    values, influence = fit.collect([fit.units(stratum) for stratum in weak], solved)
    of_numerators = rule.of_numerators.copy()
    normal = Normal(values, influence.standard_errors(), influence.degrees_of_freedom())
    of_numerators[effects.index.get_indexer(weak)] = WALD.statistics(normal)
    return effects._ruled(replace(rule, of_numerators=of_numerators))
