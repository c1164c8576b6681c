"""Who is in a stratum."""

from operator import attrgetter

import numpy as np
import pandas as pd

from doubleml_pce._upstream import aggregate
from doubleml_pce.analyses.base import analysis
from doubleml_pce.analyses.checks.columns import Block, by_stratum, covariate_blocks
from doubleml_pce.analyses.comparisons import labelled_strata
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.types import Array
from doubleml_pce.results.intervals.levels import bound_names
from doubleml_pce.results.intervals.robust import Noise
from doubleml_pce.results.intervals.wald import Normal, wald_ends
from doubleml_pce.results.labels import stratum_index
from doubleml_pce.results.noted import Noted
from doubleml_pce.results.units.base import Units, nonzero
from doubleml_pce.results.units.dominance import dominance_warnings
from doubleml_pce.scores.residuals import Residuals


@analysis(by_comparison=False)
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


@analysis()
def profile(fit: Fit) -> Noted[pd.DataFrame]:
    """Return each covariate's mean in each stratum, with an interval, beside its overall mean."""
    strata = fit.design.describable(fit)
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
    return Noted(table, dominance_warnings(pd.Index(strata), list(units.values())))


def _describe(block: Block, units: Units, deltas: list[Array]) -> Array:
    """Return one stratum's table for a block of covariates, given each repetition's delta."""
    sample = units.sample
    by_repetition = []
    for delta in deltas:
        share = nonzero(sample.mean(block.seen * delta))
        weights = block.seen * delta / share
        means = block.totals(sample, weights)
        errors = units.standard_errors(weights, block.values, means)
        share_errors = units.errors(block.seen * (delta - share / sample.mean(block.seen)))
        covariances = units.covariances(share_errors, weights, block.values, means)
        share_variance = share_errors @ share_errors
        by_repetition.append(np.broadcast_arrays(means + block.offset, errors, share, covariances, share_variance))
    coef, errors, *of_share = np.stack(by_repetition, axis=-1)
    normal = Normal(coef, errors, np.full(len(coef), units.df))
    bounds = np.median(Noise.of(*of_share).ends(normal, wald_ends(coef, errors, units.df), 0.025), axis=2)
    return np.column_stack([*aggregate(coef, errors), *bounds, block.means(sample) + block.offset])
