"""The rule for several results that are put one after the other."""

from collections.abc import Sequence

from doubleml_pce.results.intervals.binomial import Binomial, Proportions
from doubleml_pce.results.intervals.ranks import Ranks
from doubleml_pce.results.intervals.restricted import Restricted
from doubleml_pce.results.intervals.robust import Denominators, Robust
from doubleml_pce.results.intervals.wald import WALD, Wald


def joined_rule(rules: Sequence[Wald], lengths: Sequence[int], n_rep: int) -> Wald:
    """Return the rule that gives each estimate the interval that it had in its own result."""
    if not any(isinstance(rule, Restricted) for rule in rules):
        return _joined_robust(rules, lengths, n_rep)
    parts = []
    for rule, length in zip(rules, lengths, strict=True):
        parts.append(rule if isinstance(rule, Restricted) else Restricted.none(rule, length, n_rep))
    return Restricted.joined(_joined_robust([part.otherwise for part in parts], lengths, n_rep), parts)


def _joined_robust(rules: Sequence[Wald], lengths: Sequence[int], n_rep: int) -> Wald:
    usual = _joined_usual([rule.usual for rule in rules], lengths, n_rep)
    if not any(isinstance(rule, Robust) for rule in rules):
        return usual
    parts = []
    for rule, length in zip(rules, lengths, strict=True):
        parts.append(rule.denominators if isinstance(rule, Robust) else Denominators.none(length, n_rep))
    return Robust(usual, Denominators.joined(parts))


def _joined_usual(rules: Sequence[Wald], lengths: Sequence[int], n_rep: int) -> Wald:
    # Quantiles are only ever joined with quantiles.
    if of_quantiles := [rule for rule in rules if isinstance(rule, Ranks)]:
        return Ranks.joined(of_quantiles)
    if not any(isinstance(rule, Binomial) for rule in rules):
        return WALD
    parts = []
    for rule, length in zip(rules, lengths, strict=True):
        parts.append(rule.proportions if isinstance(rule, Binomial) else Proportions.none(length, n_rep))
    return Binomial(Proportions.joined(parts))
