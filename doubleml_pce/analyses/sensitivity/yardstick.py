"""What to compare a departure from principal ignorability with.

Two strata that share a cell differ in their covariates, and so in their fitted mean outcome. That difference is
measured. The assumption says that nothing unmeasured adds to it, and a hidden difference of the same size is hard to
rule out.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

from doubleml_pce.analyses.effects.scales import used_outcome
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array, Cell
from doubleml_pce.results.labels import index_of
from doubleml_pce.scores.exclusion import ExclusionRestriction
from doubleml_pce.scores.outcomes import MeanRatio, OutcomeModel, OutcomeOddsRatio
from doubleml_pce.scores.residuals import Residuals

EXPLAINED = "explained by covariates"
DEVIATION = "std dev of outcome"


class SharedCell(NamedTuple):
    """A cell, the strata in it whose S treatment moves, and the others in it."""

    cell: Cell
    movers: list[str]
    others: list[str]


def shared_cells(fit: Fit, stratum: str, arm: int) -> list[SharedCell]:
    """Return those of a stratum's cells in an arm that hold both movers and others."""
    layout = fit.layout
    shared = []
    for cell in layout.cells_of(stratum, arms=[arm]):
        occupants = [other for other in fit.present if layout.cell(other, arm) == cell]
        movers = [other for other in occupants if layout.step(other) == fit.score.strata_model.step]
        others = [other for other in occupants if other not in movers]
        if movers and others:
            shared.append(SharedCell(cell, movers, others))
    return shared


def outcome_deviation(fit: Fit) -> float:
    """Return the outcome's standard deviation in the rows that the reported strata rest on."""
    values = used_outcome(fit)
    weights = None
    if fit.sample.weights is not None:
        weights = np.concatenate([fit.sample.weights[fit.sample.rows(*cell) & fit.sample.seen] for cell in fit.cells])
    mean = np.average(values, weights=weights)
    return float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))


def yardstick(fit: Fit, model: OutcomeModel, entering: dict[str, list[str]]) -> pd.DataFrame:
    """Return a row for each stratum and each of the parameters that are ``entering`` its effect."""
    if isinstance(model, ExclusionRestriction):
        raise RefusalError(
            "The yardstick is for how strata differ in outcome, so a grid over direct effects has none. Compare a "
            "tipping point with the effects that principal ignorability gives the never-takers and the always-takers.",
            "no_yardstick",
        )
    arms = {model.parameter(arm)[0]: arm for arm in (0, 1)}
    rows = {}
    for stratum, names in entering.items():
        for name in names:
            by_repetition = [_mean_outcomes(fit, residuals, stratum, arms[name]) for residuals in fit.repetitions()]
            rows[stratum, name] = _as_parameter(model, *np.mean(by_repetition, axis=0))
    table = pd.DataFrame({EXPLAINED: list(rows.values())}, index=index_of(list(rows), ["stratum", "parameter"]))
    return table.assign(**{DEVIATION: outcome_deviation(fit)})


def _mean_outcomes(fit: Fit, residuals: Residuals, stratum: str, arm: int) -> Array:
    """Average a cell's fitted mean outcome over the covariates of its movers, and over those of the others in it.

    If the stratum has several cells, each counts by how much of the stratum it holds.
    """
    means = []
    sizes = []
    for cell, movers, others in shared_cells(fit, stratum, arm):
        groups = [_probabilities(fit, residuals, strata) for strata in (movers, others)]
        means.append([np.average(residuals.mu[cell], weights=weights) for weights in groups])
        members = [pair for pair in fit.layout.pairs(stratum) if fit.layout.cell(pair, arm) == cell]
        sizes.append(_probabilities(fit, residuals, members).sum())
    return np.average(means, axis=0, weights=sizes)


def _probabilities(fit: Fit, residuals: Residuals, strata: Iterable[str]) -> Array:
    """Return each row's fitted probability of being in one of the strata, times its sampling weight."""
    total = np.sum([fit.score.of(residuals, stratum).e for stratum in strata], axis=0)
    # A fitted probability is negative where those of S cross. The floor keeps the sum of the weights above zero.
    return fit.sample.weigh(np.maximum(total, 1e-12))


def _as_parameter(model: OutcomeModel, of_movers: float, of_others: float) -> float:
    """Compare two means as the model's parameters do."""
    if isinstance(model, OutcomeOddsRatio):
        movers_logit, others_logit = logit(np.clip([of_movers, of_others], 1e-6, 1 - 1e-6))
        return float(np.exp(movers_logit - others_logit))
    if isinstance(model, MeanRatio):
        # Equal means have the ratio 1, even if both are zero.
        return 1.0 if of_movers == of_others else of_movers / of_others
    return of_movers - of_others
