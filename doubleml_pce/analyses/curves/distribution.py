"""Effects on a function of the outcome, and on its distribution function."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from doubleml_pce.analyses.base import ONLY_PLAIN_OUTCOME, ONLY_STRONG_INSTRUMENT, ONLY_UNCENSORED, Auditing, analysis
from doubleml_pce.analyses.checks.small_strata import share_warnings
from doubleml_pce.analyses.curves.assembly import arms_of, check_points, curve_estimand, curves, some_points
from doubleml_pce.analyses.curves.indicators import Indicators
from doubleml_pce.analyses.effects.probabilities import outcome_sizes
from doubleml_pce.analyses.effects.scales import effects
from doubleml_pce.analyses.instrument.possible import possible_chances, require_possible_means
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.refits import refit_outcome, refitter_of
from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.notes import Symptom
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Sample
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.units.base import Units, ratio
from doubleml_pce.scores.residuals import Residuals

BEYOND_OUTCOMES = Symptom("beyond_outcomes", quotes_rows=False)

_EDGE_NOTE = (
    "Some thresholds lie beyond all outcomes of {} in an arm. There the probability is estimated as 0 or 1, and its "
    "standard error is that of Wilson's interval for no event."
)


@analysis(refuses=ONLY_UNCENSORED | ONLY_PLAIN_OUTCOME, auditing=Auditing(refits=("ml_g",)))
def transformed(fit: Fit, h: Callable[[Array], ArrayLike]) -> Estimates:
    """Estimate the effects on h(Y), refitting only the outcome models."""
    if not callable(h):
        raise WrongTypeError(f"h must be a function of the outcome, such as np.log or lambda y: y > 0, not {h!r}.")
    refit, messages = refit_outcome(fit, _with_transformed_outcome(fit, h), fit.cells, "Outcome models")
    require_possible_means(refit)
    return effects(refit, notes=[*messages, *share_warnings(fit)])


def _with_transformed_outcome(fit: Fit, h: Callable[[Array], ArrayLike]) -> Sample:
    """Return the sample with h(Y) as its outcome, in the cells that are needed."""
    sample = fit.sample
    used = refitter_of(fit).rows(fit)
    with np.errstate(all="ignore"):
        values = np.asarray(h(sample.y[used]), dtype=float)
    if values.shape != (used.sum(),):
        raise RefusalError(
            f"h must return one value for each of the {used.sum():,} outcomes, but returned shape {values.shape}.",
            "wrong_shape",
        )
    undefined = ~np.isfinite(values)
    if undefined.any():
        raise RefusalError(
            f"h is missing or infinite for {count(int(undefined.sum()), 'row')}, such as "
            f"{sample.names.y}={sample.y[used][undefined][0]:g}. "
            "Use a function that is defined for every outcome, such as np.arcsinh in place of np.log.",
            "undefined_function",
            [sample.names.y],
        )
    y = np.full(len(sample), np.nan)
    y[used] = values
    function_name = getattr(h, "__name__", "h").replace("<lambda>", "h")
    names = replace(sample.names, y=f"{function_name}({sample.names.y})")
    return replace(sample.with_outcome(y, used), names=names)


@analysis(
    refuses={**transformed.refuses, **ONLY_STRONG_INSTRUMENT},
    auditing=Auditing(refits=("ml_g",), probe=lambda own: {"thresholds": some_points(own)}),
)
def distribution(fit: Fit, thresholds: ArrayLike, arm: int | None) -> Estimates:
    """Estimate P(Y <= threshold) in one arm of each stratum, or the difference between the arms."""
    points = check_points(fit, thresholds, "thresholds")
    arms = arms_of(arm)
    cells = fit.cells_of(*fit.strata, arms=arms)
    units = {stratum: fit.units(stratum, arms=arms) for stratum in fit.strata}
    # The strata for which some threshold lies beyond all outcomes of an arm.
    at_edge = set()

    def solver(residuals: Residuals) -> Iterator[tuple[float, Array]]:
        for side, stratum in product(arms, fit.strata):
            score = fit.score.of(residuals, stratum)
            value, influence = ratio(fit.sample, score.phi(side), score.delta)
            if np.ptp(residuals.y[fit.rows(stratum, side) & fit.sample.seen]) == 0:
                at_edge.add(stratum)
                influence = _without_events(units[stratum], np.abs(score.outcome_weights(side)))
            yield value, influence

    by_stratum = list(units.values())
    indicators = Indicators(fit, cells, len(points))
    solved = (indicators.at(threshold, cells).solve(by_stratum * len(arms), solver) for threshold in points)
    event = f"P({fit.outcome} <= threshold)"
    estimand = curve_estimand(fit, "distribution", arm, f"Effect of {fit.sample.names.z} on {event}", event)
    chances = possible_chances(fit, arms, points, solved)
    result = curves(fit, by_stratum, chances, points, "threshold", estimand, sizes=outcome_sizes(fit, arms))
    if not at_edge:
        return result
    strata = " and ".join(stratum for stratum in fit.strata if stratum in at_edge)
    return result._noted([BEYOND_OUTCOMES(_EDGE_NOTE.format(strata))])


def _without_events(units: Units, weights: Array) -> Array:
    """Return influence values for a probability estimated as 0 or 1, whose own are all zero.

    They make the 95 % interval reach as far as Wilson's does for no event among the effective number of units.
    """
    rows = weights / units.sample.mean(weights)
    size = units.effective_size(rows)
    return rows * 1.96 / (size + 1.96**2) / max(units.standard_error(rows), 1e-300)
