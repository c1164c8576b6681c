"""How much of each stratum's effect runs through mediators: natural direct and indirect effects."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from doubleml_pce.analyses.audit.rival import as_list
from doubleml_pce.analyses.base import ONLY_DISCRETE_S, ONLY_IGNORABILITY, Auditing, analysis
from doubleml_pce.analyses.checks.small_strata import share_warnings
from doubleml_pce.analyses.effects.probabilities import Average, events_of
from doubleml_pce.analyses.mediation.fitting import Mediation
from doubleml_pce.analyses.mediation.overlap import overlap_notes
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array, GivenLearner
from doubleml_pce.data.advice import DROPPING
from doubleml_pce.learners.adapters.sklearn_api import classifies, resolve
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.intervals.binomial import Binomial
from doubleml_pce.results.intervals.wald import WALD, Wald
from doubleml_pce.results.labels import stratum_index
from doubleml_pce.results.units.base import ratio
from doubleml_pce.results.units.dominance import dominance_warnings
from doubleml_pce.scores.mediation import carried_weights, crossed_phi

_EFFECTS = ("direct", "indirect", "total")
_REFUSED = {
    **ONLY_DISCRETE_S,
    "attrition": "The mediators may decide who is seen. Impute what is missing, and combine the fits with pool().",
    "censoring": "The mediators may decide who is censored, and the hazards do not see them.",
    **ONLY_IGNORABILITY,
}


class _Predictions(NamedTuple):
    """The nuisances for one pair of cells, with a column for each repetition."""

    #: The mean outcome in the first cell, given the mediators and the covariates.
    outcome: Array
    #: The probability of the first cell among the two, given the same.
    probability: Array
    #: The mean of ``outcome`` in the second cell, given the covariates.
    nested: Array


@analysis(refuses=_REFUSED, auditing=Auditing(refits=("ml_g", "ml_r"), learner="ml_nested"))
def mediation(fit: Fit, mediators: pd.DataFrame, arm: int, ml_nested: GivenLearner | None) -> Estimates:
    """Split each effect at the mean outcome under ``arm``, with the mediators as under the other arm."""
    if arm not in (0, 1):
        raise RefusalError(f"arm must be 0 or 1, but is {arm!r}.", "bad_argument")
    arm = int(arm)
    predictions, messages = _fit_nuisances(fit, mediators, arm, ml_nested)

    index = stratum_index(fit.strata, _EFFECTS, "effect")
    units = []
    for stratum in fit.strata:
        units += [fit.units(stratum)] * len(_EFFECTS)
    notes = [*messages, *share_warnings(fit), *dominance_warnings(index, units)]
    words = f", direct and through {', '.join(map(str, mediators.columns))}"
    if arm == 0:
        words += f" under {fit.arm_name(0)}"
    by_repetition = (_effects(fit, predictions, arm, rep) for rep in range(fit.n_rep))
    values, influence = fit.collect(units, by_repetition)
    estimand = fit.effect(words, m_cols=list(mediators.columns), arm=arm)
    rule = _rule_of_events(fit, predictions, arm)
    return Estimates(index, values, influence, estimand, notes, rule)._over(fit.denominators)


def _weights_of_means(arm: int) -> Array:
    """Return the direct, indirect and total effect as weights on the control's, the crossed and the treated mean."""
    first_step, second_step, total = [-1, 1, 0], [0, -1, 1], [-1, 0, 1]
    return np.array([first_step, second_step, total] if arm == 1 else [second_step, first_step, total], dtype=float)


def _means(fit: Fit, predictions: dict[str, _Predictions], arm: int, rep: int) -> Iterator[list[Average]]:
    """Yield each stratum's mean under control, with the mediators of the other arm, and under treatment."""
    residuals = fit.residuals(rep)
    for stratum in fit.strata:
        score = fit.score.of(residuals, stratum)
        crossed, weights = np.zeros((2, len(fit.sample)))
        for pair in fit.layout.pairs(stratum):
            outcome, probability, nested = (values[:, rep] for values in predictions[pair])
            of_pair = fit.score.of(residuals, pair)
            crossed += crossed_phi(of_pair, arm, outcome, probability, nested)
            weights += carried_weights(of_pair, arm, probability)
        control, treated = (
            Average(score.phi(side), score.delta, score.outcome_weights(side), fit.units(stratum, arms=[side]))
            for side in (0, 1)
        )
        yield [control, Average(crossed, score.delta, weights, fit.units(stratum)), treated]


def _effects(fit: Fit, predictions: dict[str, _Predictions], arm: int, rep: int) -> Iterator[tuple[float, Array]]:
    """Yield each stratum's direct, indirect and total effect in one repetition, with their influence values."""
    for means in _means(fit, predictions, arm, rep):
        for numerator in _weights_of_means(arm) @ np.array([mean.numerator for mean in means]):
            yield ratio(fit.sample, numerator, means[0].denominator)


def _rule_of_events(fit: Fit, predictions: dict[str, _Predictions], arm: int) -> Wald:
    events = events_of(fit)
    if events is None:
        return WALD
    by_repetition = (chain.from_iterable(_means(fit, predictions, arm, rep)) for rep in range(fit.n_rep))
    weights = np.kron(np.eye(len(fit.strata)), _weights_of_means(arm))
    return Binomial(events.of_averages(fit, by_repetition).combine(weights))


def _fit_nuisances(
    fit: Fit, mediators: pd.DataFrame, arm: int, ml_nested: GivenLearner | None
) -> tuple[dict[str, _Predictions], list[Note]]:
    """Return the predictions for each pair (S under control, S under treatment) in the strata, and the warnings."""
    crossings = {}
    for stratum in fit.strata:
        for pair in fit.layout.pairs(stratum):
            crossings[pair] = (fit.layout.cell(pair, arm), fit.layout.cell(pair, 1 - arm))
    complete = _without_missing(fit, mediators)
    models = Mediation(fit.sample, fit.design.thin, fit.plan, complete, _nested_learner(fit, ml_nested), fit.n_jobs)
    fitted, messages = models.fit(list(crossings.values()))

    predictions = {}
    for pair, crossing in crossings.items():
        outcome, probability, nested = fitted[crossing]
        predictions[pair] = _Predictions(outcome, probability, nested)
        messages += overlap_notes(fit, pair, arm, crossing, probability[:, 0])
    return predictions, messages


def _nested_learner(fit: Fit, ml_nested: GivenLearner | None) -> BaseEstimator:
    """Return the regressor for the nested means. By default it is the outcome's."""
    if ml_nested is not None:
        return resolve(ml_nested, "ml_nested", binary=False)
    given = fit.plan.cell_learners["ml_g"]
    if any(not isinstance(learner, str) and classifies(learner) for learner in as_list(given)):
        raise RefusalError(
            "ml_g is a classifier, but mediation() also has to predict a mean of its probabilities. Pass a regressor "
            "as ml_nested, such as ml_nested='auto'.",
            "needs_regressor",
        )
    return fit.plan.regressor(fit.sample)


def _without_missing(fit: Fit, mediators: pd.DataFrame) -> pd.DataFrame:
    """Refuse missing mediators in the cells that are needed, and fill in the other rows."""
    needed = np.any([fit.sample.rows(*cell) for cell in fit.cells], axis=0)
    for name, column in mediators.items():
        n_missing = int(column[needed].isna().sum())
        if n_missing:
            raise RefusalError(
                f"The mediator {name!r} is missing in {count(n_missing, 'row')} of the cells that are needed. Impute "
                f"it, and combine the results with pool(). {DROPPING}.",
                "missing_values",
                [name],
            )
    # The other rows have no weight, so any values will do. They get those of the first row that is needed.
    sources = np.where(needed, np.arange(len(needed)), needed.argmax())
    return mediators.take(sources).reset_index(drop=True)
