"""Under the exclusion restriction the compliers' chances are differences, which can be impossible. That refutes it."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import product

import numpy as np

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.symptoms import INADMISSIBLE
from doubleml_pce.core.types import Array
from doubleml_pce.results.influence import Influence
from doubleml_pce.results.units.base import ratio
from doubleml_pce.scores.score import StratumScore

#: A chance is impossible if it is off by this much, and by so many standard errors on top.
_MARGIN = 0.01
_ERRORS = 3.0
#: The distribution behind a quantile is checked at these quantiles of the outcomes that it rests on.
_LEVELS = np.linspace(0.05, 0.95, 19)


def _beyond_chance(distances: Array, errors: Array) -> Array:
    """Return by how much some distances exceed what is tolerated, as medians over the last axis, the repetitions."""
    return np.median(distances - _MARGIN - _ERRORS * errors, axis=-1)


def _outside(values: Array) -> Array:
    """Return how far some values lie outside [0, 1]."""
    return np.maximum(-values, values - 1)


def _refusal(fit: Fit, finding: str, remedy: str = "") -> RefusalError:
    names = fit.sample.names
    return RefusalError(
        f"The data refute {fit.score.outcome_model!r}: {finding}. So {names.z} has another direct effect on "
        f"{names.y}, is confounded, or moves {names.s} both ways. To see where, fit with the default outcome model "
        f"and call test_instrument().{remedy}",
        INADMISSIBLE.code,
        [names.y, names.z],
    )


def is_probability(fit: Fit) -> bool:
    """Say whether the fit's mean outcomes must lie in [0, 1]."""
    values = fit.design.outcome.observed(fit.sample)[fit.sample.rows() & fit.sample.seen]
    return fit.design.outcome.may_be_probability() and bool(values.min() >= 0 and values.max() <= 1)


def impossible_mean(fit: Fit, arms: Sequence[int] = (0, 1)) -> str:
    """Describe a mean of a probability that the restriction puts clearly outside [0, 1], if there is one."""
    for stratum, arm in product(filter(fit.is_restricted, fit.strata), arms):
        solved = ([ratio(fit.sample, score.phi(arm), score.delta)] for score in fit.scores(stratum))
        [values], influence = fit.collect([fit.units(stratum, arms=[arm])], solved)
        [errors] = influence.standard_errors()
        if _beyond_chance(_outside(values), errors) > 0:
            return (
                f"the mean of {fit.outcome} for {stratum} under {fit.arm_name(arm)} comes to {np.median(values):.3f} "
                f"(standard error {np.median(errors):.3f}), outside [0, 1]"
            )
    return ""


def require_possible_means(fit: Fit) -> None:
    """Refuse the restriction if it gives a probability that is clearly outside [0, 1]."""
    if fit.direct_effects and is_probability(fit) and (finding := impossible_mean(fit)):
        raise _refusal(fit, finding)


def require_possible_curve(fit: Fit, place: tuple[str, int], values: Array, errors: Array) -> None:
    """Refuse the curve of a (stratum, arm) if it clearly leaves [0, 1], or clearly turns back.

    The arrays are by (point, repetition), with the points in the order in which the chance must rise.
    """
    stratum, arm = place
    clipped = np.clip(values, 0, 1)
    order = np.argsort(clipped, axis=0, kind="stable")
    moves = np.abs(np.take_along_axis(clipped, order, axis=0) - clipped)
    # Sorting gives a point the value of another, and either of the two may be the one that is off by chance.
    errors_of_moves = np.maximum(errors, np.take_along_axis(errors, order, axis=0))
    findings = {
        "lies outside [0, 1]": (_outside(values), errors),
        "turns back": (moves, errors_of_moves),
    }
    for what, (distances, their_errors) in findings.items():
        excess = _beyond_chance(distances, their_errors)
        worst = excess.argmax()
        if excess[worst] > 0:
            finding = (
                f"the curve of {stratum} under {fit.arm_name(arm)} {what} by {np.median(distances[worst]):.3f} "
                f"(standard error {np.median(their_errors[worst]):.3f})"
            )
            raise _refusal(fit, finding, _advice_on_times(fit))


def require_possible_distribution(fit: Fit, stratum: str, arm: int) -> None:
    """Refuse quantiles of an impossible distribution function. It is estimated by weighting, which needs no refit."""
    if not fit.is_instrumented(stratum):
        return
    sample = fit.sample
    rows = fit.rows(stratum, arm) & sample.seen
    thresholds = np.unique(np.quantile(sample.y[rows], _LEVELS, method="inverted_cdf"))

    def solution(score: StratumScore) -> Iterator[tuple[float, Array]]:
        weights = score.outcome_weights(arm)
        return (ratio(sample, weights * (sample.y <= threshold), weights) for threshold in thresholds)

    values, influence = fit.collect([fit.units(stratum)] * len(thresholds), map(solution, fit.scores(stratum)))
    require_possible_curve(fit, (stratum, arm), values, influence.standard_errors())


def _advice_on_times(fit: Fit) -> str:
    if np.isinf(fit.design.outcome.horizon):
        return ""
    return " That test needs an outcome that is not censored, such as being event-free at an early time."


def possible_chances(
    fit: Fit, arms: Sequence[int], points: Array, solved: Iterable[tuple[Array, Influence]], falling: bool = False
) -> Iterator[tuple[Array, Influence]]:
    """Yield the chances at each point, by (arm, stratum), clipped to [0, 1]. After the last, refuse impossible ones."""
    values = []
    errors = []
    for at_point, influence in solved:
        if fit.direct_effects:
            values.append(at_point)
            errors.append(influence.standard_errors())
        yield np.clip(at_point, 0, 1), influence
    order = np.argsort(-points if falling else points)
    for position, (arm, stratum) in enumerate(product(arms, fit.strata)):
        if fit.is_instrumented(stratum):
            require_possible_curve(fit, (stratum, arm), *(np.array(by)[order, position] for by in (values, errors)))
