"""Covariates without a single value, as a failed merge leaves them."""

from collections.abc import Hashable

import pandas as pd

from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.text import count
from doubleml_pce.data.advice.snippets import leave_out
from doubleml_pce.data.suspicions.factor import Factor

EMPTY_COVARIATE = Symptom("empty_covariate", "Empty covariate", quotes_rows=False)


def empty_covariates(x: pd.DataFrame, factors: list[Factor]) -> dict[Hashable, Note]:
    """Return a warning for each covariate that holds only missing values or blank text."""
    empty = [name for name in x.columns[x.iloc[0].isna()] if x[name].isna().all()]
    empty += [factor.name for factor in factors if not any(str(level).strip() for level in factor.levels)]
    return {
        name: EMPTY_COVARIATE(
            f"{name!r} is missing in all {count(len(x), 'row')}, so nothing is adjusted for it. Check the file or "
            f"the merge that it came from. If it is not needed, {leave_out(name)}."
        )
        for name in empty
    }
