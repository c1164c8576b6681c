"""Who is in a stratum."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from doubleml_pce._types import Array
from doubleml_pce._warnings import warn
from doubleml_pce.analysis.comparisons import labelled_strata
from doubleml_pce.data.sample import Sample
from doubleml_pce.inference.estimates import Estimates, bound_names
from doubleml_pce.inference.labels import stratum_index
from doubleml_pce.inference.record import Fit, dominance_warnings
from doubleml_pce.inference.units import ratio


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


def covariate_columns(sample: Sample) -> Iterator[tuple[str, Array]]:
    """Yield each covariate as numbers: one indicator a level, and one for its gaps, which are otherwise NaN."""
    counted = sample.rows()
    for name, column in sample.x.items():
        missing = column.isna().to_numpy()
        if not pd.api.types.is_numeric_dtype(column):
            for level in column[counted].astype("category").cat.remove_unused_categories().cat.categories:
                yield f"{name} = {level}", (column == level).to_numpy(dtype=float)
        elif not missing[counted].all():
            yield str(name), column.to_numpy(dtype=float)
        if missing[counted].any():
            yield f"{name} is missing", missing.astype(float)


def require_covariates(labels: list[str]) -> None:
    """Refuse to describe nothing."""
    if not labels:
        raise ValueError("The data have 0 covariates, so there is nothing to describe. Name some in x_cols.")


def profile(fit: Fit) -> pd.DataFrame:
    """Return each covariate's mean in each stratum, with an interval, beside its overall mean."""
    sample, strata = fit.sample, describable_strata(fit)
    deltas = [[fit.score.of(residuals, u).delta for u in strata] for residuals in fit.repetitions()]
    units, labels, tables = [fit.units(u) for u in strata], [], []
    for label, h in covariate_columns(sample):
        seen = ~np.isnan(h)
        filled = np.where(seen, h, 0.0)
        solved = [[ratio(sample, delta * filled, delta * seen) for delta in by_stratum] for by_stratum in deltas]
        summary = Estimates(pd.Index(strata), *fit.collect(units, solved), label).summary
        labels.append(label)
        tables.append(summary[["coef", "std err", *bound_names()]].assign(overall=sample.mean(h, seen)))
    require_covariates(labels)
    warn(dominance_warnings(pd.Index(strata), units))
    rows = np.stack(tables, axis=1).reshape(len(strata) * len(labels), -1)
    return pd.DataFrame(rows, index=stratum_index(strata, labels, "covariate"), columns=tables[0].columns)
