"""The rule for several results that are put one after the other."""

from collections.abc import Sequence

from doubleml_pce.results.intervals.binomial import Binomial, Proportions
from doubleml_pce.results.intervals.robust import Ratio, Robust
from doubleml_pce.results.intervals.wald import WALD, Wald


def joined_rule(rules: Sequence[Wald], lengths: Sequence[int], n_rep: int) -> Wald:
    """Return the rule that gives each estimate the interval that it had in its own result."""
    ratios: dict[int, list[Ratio]] = {}
    parts = []
    start = 0
    for rule, length in zip(rules, lengths, strict=True):
        if isinstance(rule, Robust):
            ratios |= {start + position: ratio for position, ratio in rule.ratios.items()}
            rule = rule.otherwise
        parts.append(rule.proportions if isinstance(rule, Binomial) else Proportions.none(length, n_rep))
        start += length
    has_probabilities = any(len(part.values) for part in parts)
    usual = Binomial(Proportions.joined(parts)) if has_probabilities else WALD
    return Robust(usual, ratios) if ratios else usual
