"""Who is in a stratum."""

import numpy as np
import pandas as pd

from doubleml_pce._types import Array
from doubleml_pce._upstream import aggregate
from doubleml_pce._warnings import warn
from doubleml_pce.analysis.checks.columns import Block, by_stratum, covariate_blocks
from doubleml_pce.analysis.comparisons import labelled_strata
from doubleml_pce.inference.estimates import bound_names
from doubleml_pce.inference.fit import Fit, dominance_warnings
from doubleml_pce.inference.labels import stratum_index
from doubleml_pce.inference.units import Units, nonzero, quantile


def principal_scores(fit: Fit) -> pd.DataFrame:
    """Return each row's fitted probability of each stratum, averaged over repetitions."""
    totals = [
        sum(np.array([own.score.of(residuals, u).e for u in own.present]) for residuals in own.repetitions())
        for own in fit.comparisons.values()
    ]
    columns = stratum_index(labelled_strata(fit, lambda own: own.present))
    return pd.DataFrame(
        np.vstack(totals).T / fit.n_rep, fit.sample.table.index, columns if len(totals) > 1 else list(columns)
    )


def describable_strata(fit: Fit) -> tuple[str, ...]:
    """Return the strata whose covariates can be described: under truncation that is all of them."""
    if fit.design.truncated and fit.design.requested is None:
        return tuple(u for u in fit.present if not fit.design.has_thin_cell(u))
    return fit.strata


def profile(fit: Fit) -> pd.DataFrame:
    """Return each covariate's mean in each stratum, with an interval, beside its overall mean."""
    strata = describable_strata(fit)
    deltas, units = [[own.delta for own in fit.scores(u)] for u in strata], [fit.units(u) for u in strata]
    labels, tables = [], []
    for block in covariate_blocks(fit.sample):
        labels += block.labels
        tables.append([_describe(block, *own) for own in zip(units, deltas, strict=True)])
    table = by_stratum(strata, labels, tables, ["coef", "std err", *bound_names(), "overall"])
    warn(dominance_warnings(pd.Index(strata), units))
    return table


def _describe(block: Block, units: Units, deltas: list[Array]) -> Array:
    sample, found = units.sample, []
    for delta in deltas:
        weights = block.seen * delta / nonzero(sample.mean(block.seen * delta))
        means = block.totals(sample, weights)
        found.append([means + block.offset, units.standard_errors(weights, block.values, means)])
    coef, errors = np.stack(found, axis=-1)
    bounds = [np.median(coef + quantile(tail, units.df) * errors, axis=1) for tail in (0.025, 0.975)]
    return np.column_stack([*aggregate(coef, errors), *bounds, block.means(sample) + block.offset])
