"""The six estimators of Jiang, Yang and Ding, side by side."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from doubleml_pce._errors import RefusalError
from doubleml_pce._limits import Limit
from doubleml_pce._types import Array
from doubleml_pce._warnings import Symptom, warn
from doubleml_pce.analysis.comparisons import across
from doubleml_pce.analysis.effects.scales import title
from doubleml_pce.analysis.support import require_default_assumptions, require_plain_outcome
from doubleml_pce.inference.estimates import bound_names
from doubleml_pce.inference.fit import Fit
from doubleml_pce.inference.labels import stratum_index
from doubleml_pce.inference.refit_bootstrap import refit_bootstrap
from doubleml_pce.inference.units import quantile
from doubleml_pce.plots.estimates import plot_grouped
from doubleml_pce.plots.style import Plot
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.weightings import propensity_weights

ESTIMATORS = ("tp-ps", "tp-ps-stabilized", "tp-om", "tp-om-stabilized", "ps-om", "triply-robust")


def all_estimators(fit: Fit, residuals: Residuals, weights: Array | None) -> Array:
    """Return every estimator for every stratum along a last axis, the strata varying fastest."""
    weights = np.ones(len(residuals.z)) if weights is None else weights
    weighted_y, columns = weights * residuals.y, []
    for stratum in fit.strata:
        own = fit.score.of(residuals, stratum)
        e, delta, a1, a0, b = own.e, own.delta, own.outcome_weights(1), own.outcome_weights(0), propensity_weights(own)
        mu1, mu0 = weights * own.mu(1), weights * own.mu(0)
        gap, size = mu1 - mu0, np.vecdot(weights, delta)
        y1, y0, by_b = np.vecdot(a1, weighted_y), np.vecdot(a0, weighted_y), np.vecdot(b, gap)
        augmentation = np.vecdot(delta, gap) - np.vecdot(a1, mu1) + np.vecdot(a0, mu0)
        columns.append(
            [
                (y1 - y0) / size,
                y1 / np.vecdot(a1, weights) - y0 / np.vecdot(a0, weights),
                by_b / size,
                by_b / np.vecdot(b, weights),
                np.vecdot(e, gap) / size,
                (y1 - y0 + augmentation) / size,
            ]
        )
    return np.stack([value for row in zip(*columns, strict=True) for value in row], axis=-1)


def compare_estimators(fit: Fit, n_rep_boot: int, n_jobs: int | None) -> pd.DataFrame:
    """Return the estimates, and with ``n_rep_boot`` draws their refit-bootstrap errors and intervals."""
    require_plain_outcome(fit, "compare_estimators()")
    require_default_assumptions(fit, "compare_estimators()")
    if not isinstance(n_rep_boot, int | np.integer) or n_rep_boot < 0 or n_rep_boot == 1:
        raise RefusalError(f"n_rep_boot must be 0, or a whole number of at least 2, but is {n_rep_boot!r}.")
    Limit.REFIT_DRAWS.require(int(n_rep_boot), "n_rep_boot")
    coef = np.median([all_estimators(fit, residuals, fit.sample.weights) for residuals in fit.repetitions()], axis=0)
    table = pd.DataFrame(
        {"coef": coef}, index=stratum_index(ESTIMATORS, fit.strata).set_names(["estimator", "stratum"])
    )
    if not n_rep_boot:
        return table
    draws, failures = refit_bootstrap(fit, all_estimators, int(n_rep_boot), n_jobs)
    if failures:
        detail = (
            f"{len(failures):,} of {n_rep_boot:,} draws could not be fitted, most often because "
            f"{Counter(failures).most_common(1)[0][0].rstrip('.')}."
        )
        if len(draws) < 2:
            raise RuntimeError(f"{detail} Too few remain for a standard error.")
        warn([Symptom.FAILED_DRAWS(f"{detail} The standard errors use the rest, and may be too small.")])
    df = np.tile([fit.units(stratum).df for stratum in fit.strata], len(ESTIMATORS))
    # Resampling G clusters gives (G - 1) / G of the variance.
    table["std err"] = error = _spread(np.array(draws)) * np.sqrt(1 + 1 / df)
    table[bound_names()] = coef[:, None] + error[:, None] * quantile(np.array([0.025, 0.975]), df[:, None])
    table.attrs.update(n_rep_boot=int(n_rep_boot), failed_draws=len(failures))
    return table


def _spread(draws: Array) -> Array:
    """Return the standard deviation of draws that are capped at five robust deviations from their median.

    Every estimator divides by a share, so one draw with a share near zero would otherwise decide the result.
    """
    low, centre, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
    reach = np.where(high > low, 5 * (high - low) / (2 * norm.ppf(0.75)), np.inf)
    return np.clip(draws, centre - reach, centre + reach).std(axis=0, ddof=1)


def plot_estimators(fit: Fit, table: pd.DataFrame | None, ax: Any) -> Plot:
    """Draw a table of :func:`compare_estimators`."""
    table = across(fit, compare_estimators, 0, None) if table is None else table
    bounds = table[bound_names()].to_numpy() if "std err" in table else None
    label = title(fit) + ("" if bounds is None else "\n(95 % refit-bootstrap intervals)")
    strata, estimators = table.index.droplevel("estimator").to_flat_index(), table.index.get_level_values("estimator")
    return plot_grouped(strata, estimators, table["coef"].to_numpy(), bounds, label, ax, None)
