"""How strong a confounder some covariates would be, had they been left out."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.analyses.base import analysis
from doubleml_pce.analyses.checks.small_strata import share_warnings
from doubleml_pce.analyses.confounding.scenario import REFUSED, representer
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.notes import Note
from doubleml_pce.core.text import suggestion
from doubleml_pce.crossfit.external import check_external
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.results.labels import stratum_index
from doubleml_pce.results.noted import Noted
from doubleml_pce.scores.confounding import pseudo_residual
from doubleml_pce.scores.score import StratumScore

_FIT_ARGUMENTS = ["n_jobs_cv", "external_predictions", "store_predictions", "store_models", "audit"]


@analysis("sensitivity_benchmark", refuses=REFUSED)
def benchmark(fit: Fit, names: Any, fit_args: dict[str, Any] | None) -> Noted[pd.DataFrame]:
    """Refit without the named covariates, on the same folds, and express the loss as a scenario."""
    short, messages = _without(fit, _check_names(fit, names), _check_arguments(fit_args))
    rows = []
    for stratum in fit.strata:
        pairs = zip(fit.scores(stratum), short.scores(stratum), strict=True)
        rows.append(np.median([_gains(fit, *pair) for pair in pairs], axis=0))
    table = pd.DataFrame(rows, index=stratum_index(fit.strata), columns=["cf_y", "cf_d", "rho", "delta_theta"])
    return Noted(table, messages + share_warnings(fit))


def _check_names(fit: Fit, names: Any) -> list[Hashable]:
    listed = list(names) if pd.api.types.is_list_like(names) else [names]
    known = list(fit.sample.x.columns)
    if not listed:
        raise RefusalError("benchmarking_set is empty. Name at least one covariate.", "bad_argument")
    for name in listed:
        if name not in known:
            raise RefusalError(
                f"benchmarking_set names {name!r}, which is not a covariate. {suggestion(name, known)}",
                "unknown_column",
                [name],
            )
    return listed


def _check_arguments(given: Any) -> dict[str, Any]:
    if given is not None and not (isinstance(given, dict) and set(given) <= set(_FIT_ARGUMENTS)):
        raise WrongTypeError(f"fit_args must be a dict with keys among {_FIT_ARGUMENTS}, but is {given!r}.")
    return given or {}


def _without(fit: Fit, names: list[Hashable], arguments: dict[str, Any]) -> tuple[Fit, list[Note]]:
    sample = replace(fit.sample, x=fit.sample.x.drop(columns=names))
    keys = fit.design.external_keys(fit.plan)
    external = check_external(arguments.get("external_predictions"), sample, keys, fit.plan, fit.n_rep)
    if stale := [key for key in fit.plan.external if key not in external]:
        raise RefusalError(
            f"The external predictions {stale} cannot be refitted. Make them without {names}, and pass them as "
            "fit_args={'external_predictions': ...}.",
            "external_not_refitted",
        )
    plan = replace(fit.plan, external=external, groundwork=None)
    if not sample.x.shape[1]:
        plan = plan.with_entries(replace(entry, learner=None) for entry in plan.table.values())
    fitted = fit_nuisances(sample, plan, arguments.get("n_jobs_cv", fit.n_jobs), description="Without the covariates")
    return replace(fit, sample=sample, plan=plan, predictions=fitted.predictions), fitted.messages


def _gains(fit: Fit, long: StratumScore, short: StratumScore) -> list[float]:
    """Return cf_y, cf_d, rho and the change of the effect, from the scores with (long) and without the covariates."""
    mean = fit.sample.mean
    coef, short_coef = (mean(score.phi(1) - score.phi(0)) / mean(score.delta) for score in (long, short))
    change = short_coef - coef
    # Both variances are of one pseudo-outcome, the short fit's.
    sigma2 = mean(pseudo_residual(short, coef, richer=long) ** 2)
    short_sigma2 = mean(pseudo_residual(short, coef) ** 2)
    nu2, short_nu2 = (mean(representer(fit, score.residuals)) for score in (long, short))
    gain_in_y = short_sigma2 - sigma2
    gain_in_d = nu2 - short_nu2
    both_gain = gain_in_y > 0 and gain_in_d > 0
    rho = mean(short.delta) * change / np.sqrt(gain_in_y * gain_in_d) if both_gain else np.sign(change)
    cf_y = np.clip(gain_in_y / max(sigma2, 1e-300), 0, 1)
    cf_d = np.clip(gain_in_d / short_nu2, 0, 1)
    return [cf_y, cf_d, np.clip(rho, -1, 1), change]
