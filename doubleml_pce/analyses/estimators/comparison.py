"""The six estimators of Jiang, Yang and Ding, side by side."""

from collections import Counter

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.stats import norm

from doubleml_pce.analyses.base import (
    ONLY_BINARY_S,
    ONLY_IGNORABILITY,
    ONLY_MONOTONICITY,
    ONLY_RESPONDENTS,
    ONLY_UNCENSORED,
    analysis,
)
from doubleml_pce.analyses.checks.small_strata import small_strata
from doubleml_pce.analyses.comparisons import labelled_strata
from doubleml_pce.analyses.effects.scales import effects
from doubleml_pce.analyses.estimators.refit_bootstrap import refit_bootstrap
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.limits import Limit
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.types import Array
from doubleml_pce.results.intervals.levels import bound_names
from doubleml_pce.results.intervals.wald import Normal
from doubleml_pce.results.labels import stratum_index
from doubleml_pce.results.noted import Noted
from doubleml_pce.results.plots.estimates import Points, plot_grouped
from doubleml_pce.results.plots.style import Plot
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.score import StratumScore
from doubleml_pce.scores.weightings import propensity_weights

FAILED_DRAWS = Symptom("failed_draws", "Failed bootstrap draws")

#: Each is named for the models that it needs: treatment probability (tp), principal score (ps) or outcome mean (om).
ESTIMATORS = ("tp-ps", "tp-ps-stabilized", "tp-om", "tp-om-stabilized", "ps-om", "triply-robust")
#: Bootstrap draws are capped at this many robust standard deviations from their median.
_CAP = 5
#: The part of the draws that may fail.
_MOST_FAILED = 0.05


def all_estimators(fit: Fit, residuals: Residuals, weights: Array | None) -> Array:
    """Return every estimator for every stratum along a last axis, the strata varying fastest."""
    if weights is None:
        weights = np.ones(len(residuals.z))
    weighted_y = weights * residuals.y
    by_stratum = [_stratum_estimators(fit.score.of(residuals, stratum), weights, weighted_y) for stratum in fit.strata]
    estimates: list[Array] = []
    for of_one_estimator in zip(*by_stratum, strict=True):
        estimates += of_one_estimator
    return np.stack(estimates, axis=-1)


def _stratum_estimators(score: StratumScore, weights: Array, weighted_y: Array) -> list[Array]:
    """Return one stratum's estimates, in the order of ``ESTIMATORS``. The last axis of every array is the rows."""
    a1 = score.outcome_weights(1)
    a0 = score.outcome_weights(0)
    size = np.vecdot(weights, score.delta)
    treated_total = np.vecdot(a1, weighted_y)
    control_total = np.vecdot(a0, weighted_y)
    augmentation = np.vecdot(weights, score.augmentation(1) - score.augmentation(0))

    # Each pair of a union has outcome models of its own.
    fitted_total = np.zeros_like(size)
    propensity_size = np.zeros_like(size)
    model_total = np.zeros_like(size)
    for pair in score.parts:
        b = propensity_weights(pair)
        fitted_effect = weights * (pair.mu(1) - pair.mu(0))
        fitted_total += np.vecdot(b, fitted_effect)
        propensity_size += np.vecdot(b, weights)
        model_total += np.vecdot(pair.e, fitted_effect)

    tp_ps = (treated_total - control_total) / size
    tp_ps_stabilized = treated_total / np.vecdot(a1, weights) - control_total / np.vecdot(a0, weights)
    tp_om = fitted_total / size
    tp_om_stabilized = fitted_total / propensity_size
    ps_om = model_total / size
    triply_robust = (treated_total - control_total + augmentation) / size
    return [tp_ps, tp_ps_stabilized, tp_om, tp_om_stabilized, ps_om, triply_robust]


@analysis(
    refuses=ONLY_UNCENSORED
    | ONLY_BINARY_S
    | ONLY_RESPONDENTS
    | ONLY_IGNORABILITY
    | ONLY_MONOTONICITY
    | {"visits": "The other estimators do not allow for dropout that depends on earlier visits."}
)
def compare_estimators(fit: Fit, n_rep_boot: int, n_jobs: int | None) -> Noted[pd.DataFrame]:
    """Return the estimates, and with ``n_rep_boot`` draws their refit-bootstrap errors and intervals."""
    if not isinstance(n_rep_boot, int | np.integer) or n_rep_boot < 0 or n_rep_boot == 1:
        raise RefusalError(
            f"n_rep_boot must be 0, or a whole number of at least 2, but is {n_rep_boot!r}.", "bad_argument"
        )
    n_rep_boot = int(n_rep_boot)
    Limit.REFIT_DRAWS.require(n_rep_boot, "n_rep_boot")

    by_repetition = [all_estimators(fit, residuals, fit.sample.weights) for residuals in fit.repetitions()]
    coef = np.median(by_repetition, axis=0)
    index = stratum_index(ESTIMATORS, fit.strata).set_names(["estimator", "stratum"])
    table = pd.DataFrame({"coef": coef}, index=index)
    if n_rep_boot == 0:
        return Noted(table, [])

    draws, failures = refit_bootstrap(fit, all_estimators, n_rep_boot, n_jobs)
    notes = [_failure_warning(failures, len(draws), n_rep_boot)] if failures else []
    df = np.tile([fit.units(stratum).df for stratum in fit.strata], len(ESTIMATORS))
    error = _capped_deviation(np.array(draws))
    if fit.sample.survey is None:
        # Resampling G clusters gives (G - 1) / G of the variance. A survey's draws already make up for that.
        error *= np.sqrt(1 + 1 / df)
    table["std err"] = error
    # Every estimator divides by the same share and rests on the same events, so all get the rule of the fit's own.
    rule = effects(fit)._rule.select(np.tile(np.arange(len(fit.strata)), len(ESTIMATORS)), len(fit.strata))
    repeated = np.ones(fit.n_rep)
    normal = Normal(np.outer(coef, repeated), np.outer(error, repeated), df)
    table[bound_names()] = np.median(rule.ends(normal, 0.025), axis=2).T
    table.attrs.update(n_rep_boot=n_rep_boot, failed_draws=len(failures))
    return Noted(table, notes)


def _failure_warning(failures: list[str], n_fitted: int, n_rep_boot: int) -> Note:
    """Warn of the draws that could not be fitted, or refuse if the others no longer stand for all."""
    [(commonest, _)] = Counter(failures).most_common(1)
    detail = (
        f"{len(failures):,} of {n_rep_boot:,} draws could not be fitted, most often because {commonest.rstrip('.')}."
    )
    if n_fitted < 2 or len(failures) > _MOST_FAILED * n_rep_boot:
        raise RefusalError(
            f"{detail} That is over {100 * _MOST_FAILED:g} %, so the rest would give errors that are too small. Leave "
            "n_rep_boot at 0, and take the intervals of the fit's summary.",
            "failed_draws",
        )
    return FAILED_DRAWS(f"{detail} The standard errors use the rest.")


def _capped_deviation(draws: Array) -> Array:
    """Return the standard deviation of the draws, after capping those that lie far from the median.

    Every estimator divides by a share, so one draw with a share near zero would otherwise decide the result.
    """
    low, centre, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
    reach = np.where(high > low, _CAP * (high - low) / (2 * norm.ppf(0.75)), np.inf)
    return np.clip(draws, centre - reach, centre + reach).std(axis=0, ddof=1)


@analysis(refuses=compare_estimators.refuses, by_comparison=False)
def plot_estimators(fit: Fit, table: pd.DataFrame | None, ax: Axes | None) -> Plot:
    """Draw a table of :func:`compare_estimators`."""
    if table is None:
        table = compare_estimators(fit, 0, None).value
    label = fit.title
    bounds = None
    if "std err" in table:
        bounds = table[bound_names()].to_numpy()
        label += "\n(95 % refit-bootstrap intervals)"
    strata = table.index.droplevel("estimator").to_flat_index()
    estimators = table.index.get_level_values("estimator")
    small = labelled_strata(fit, small_strata)
    points = Points(table["coef"].to_numpy(), bounds, np.array([stratum in small for stratum in strata]))
    return plot_grouped(strata, estimators, points, label, ax, None)
