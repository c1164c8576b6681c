"""Who is in a stratum."""

from operator import attrgetter

import numpy as np
import pandas as pd

from doubleml_pce._upstream import aggregate
from doubleml_pce.analyses.checks.columns import Block, by_stratum, covariate_blocks
from doubleml_pce.analyses.comparisons import labelled_strata
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.notes import warn
from doubleml_pce.core.types import Array
from doubleml_pce.results.estimates import bound_names
from doubleml_pce.results.labels import stratum_index
from doubleml_pce.results.units.base import Units, nonzero, quantile
from doubleml_pce.results.units.dominance import dominance_warnings
from doubleml_pce.scores.residuals import Residuals


def principal_scores(fit: Fit) -> pd.DataFrame:
    """Return each row's fitted probability of each stratum, averaged over repetitions."""
    totals = []
    for comparison in fit.comparisons.values():
        totals.append(sum(_probabilities(comparison, residuals) for residuals in comparison.repetitions()))
    strata = labelled_strata(fit, attrgetter("present"))
    columns = stratum_index(strata) if len(totals) > 1 else strata
    return pd.DataFrame(np.vstack(totals).T / fit.n_rep, index=fit.sample.table.index, columns=columns)


def _probabilities(fit: Fit, residuals: Residuals) -> Array:
    return np.array([fit.score.of(residuals, stratum).e for stratum in fit.present])


def describable_strata(fit: Fit) -> tuple[str, ...]:
    """Return the strata whose covariates can be described: under truncation that is all of them."""
    if fit.design.truncated and fit.design.requested is None:
        return tuple(stratum for stratum in fit.present if not fit.design.has_thin_cell(stratum))
    return fit.strata


def profile(fit: Fit) -> pd.DataFrame:
    """Return each covariate's mean in each stratum, with an interval, beside its overall mean."""
    strata = describable_strata(fit)
    units = {stratum: fit.units(stratum) for stratum in strata}
    deltas = {}
    for stratum in strata:
        deltas[stratum] = [score.delta for score in fit.scores(stratum)]
    labels = []
    tables = []
    for block in covariate_blocks(fit.sample):
        labels += block.labels
        tables.append([_describe(block, units[stratum], deltas[stratum]) for stratum in strata])
    table = by_stratum(strata, labels, tables, ["coef", "std err", *bound_names(), "overall"])
    warn(dominance_warnings(pd.Index(strata), list(units.values())))
    return table


def _describe(block: Block, units: Units, deltas: list[Array]) -> Array:
    """Return one stratum's table for a block of covariates, given each repetition's delta."""
    sample = units.sample
    by_repetition = []
    for delta in deltas:
        weights = block.seen * delta / nonzero(sample.mean(block.seen * delta))
        means = block.totals(sample, weights)
        by_repetition.append([means + block.offset, units.standard_errors(weights, block.values, means)])
    coef, errors = np.stack(by_repetition, axis=-1)
    bounds = [np.median(coef + quantile(tail, units.df) * errors, axis=1) for tail in (0.025, 0.975)]
    return np.column_stack([*aggregate(coef, errors), *bounds, block.means(sample) + block.offset])
