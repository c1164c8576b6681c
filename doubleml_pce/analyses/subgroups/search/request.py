"""Check what ``heterogeneity()`` was asked for, and that the fit allows it."""

from numbers import Integral

import pandas as pd

from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.subgroups.grouping import require_baseline
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.limits import require_memory
from doubleml_pce.core.text import show
from doubleml_pce.core.types import ColumnNames
from doubleml_pce.data.covariates import whole_columns
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.table import column_names

_MOST_GROUPS = 10
_FEWEST_CLUSTERS = 20


def read_modifiers(sample: Sample, given: ColumnNames | None) -> pd.DataFrame:
    """Return the named covariates in the order given, or else all of them."""
    if given is None:
        sample.storage.require_in_memory(
            "heterogeneity() needs its modifiers in memory, but the covariates stay on their Dask cluster. Name a few "
            "in modifiers, which are then fetched."
        )
    names = list(sample.x.columns) if given is None else column_names(sample.table, given, "modifiers")
    if not names:
        raise RefusalError(
            "There are 0 modifiers, so the effect has nothing to vary with. Name baseline covariates in x_cols, and "
            "at least one of them in modifiers.",
            "no_covariates",
        )
    require_baseline(sample, names)
    if others := [name for name in names if name not in sample.x.columns]:
        raise RefusalError(
            f"modifiers must be covariates of the fit, which leaves out {show(others)}. Add what was measured before "
            "treatment to x_cols, and fit again.",
            "not_a_covariate",
            others,
        )
    if not sample.storage.is_remote:
        # A learner may refuse missing values, even in the rows of weight zero that it only predicts.
        return sample.with_stand_ins().x[names]
    require_memory(len(sample) * len(names), f"{len(names):,} modifiers", "Name fewer.")
    return pd.DataFrame({name: column.array for name, column in whole_columns(sample.x, names)})[names]


def checked_n_groups(n_groups: object) -> int:
    """Return the number of groups as a plain integer."""
    if not isinstance(n_groups, Integral) or not 2 <= int(n_groups) <= _MOST_GROUPS:
        raise RefusalError(
            f"n_groups must be an integer from 2 to {_MOST_GROUPS}, but is {n_groups!r}.", "bad_argument"
        )
    return int(n_groups)


def require_separate_folds(fit: Fit) -> None:
    """Refuse a fit whose rows cannot be judged apart from those that the learner has seen."""
    counts = fit.sample.cluster_counts()
    if len(counts) > 1:
        raise RefusalError(
            f"heterogeneity() needs folds that share no cluster, which the crossed cluster variables "
            f"{show(list(counts))} do not allow. Use gate() or cate().",
            "crossed_clusters",
            counts,
        )
    for name, number in counts.items():
        if number < _FEWEST_CLUSTERS:
            raise RefusalError(
                f"heterogeneity() learns from some clusters and judges on others, so it needs {_FEWEST_CLUSTERS} of "
                f"them, but {name!r} has {number}. Use gate() or cate().",
                "too_few_clusters",
                [name],
            )
    if len(fit.plan.splits[0]) == 1:
        raise RefusalError(
            "heterogeneity() needs a cross-fit. With n_folds=1 each row's score has seen its own outcome, and the test "
            "rejects too often. Fit with n_folds=5.",
            "needs_folds",
        )
