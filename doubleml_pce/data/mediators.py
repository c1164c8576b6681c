"""Read mediators from the data's table, as covariates are read."""

from dataclasses import replace

import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import warn
from doubleml_pce.core.types import ColumnNames
from doubleml_pce.data.pce_data import DoubleMLPCEData
from doubleml_pce.data.read.frame import column_names
from doubleml_pce.data.read.zero_weights import read_counted_covariates
from doubleml_pce.data.suspicions import covariate_suspicions


def read_mediators(data: DoubleMLPCEData, m_cols: ColumnNames) -> pd.DataFrame:
    """Return the named columns, which must have no other role."""
    sample = data._sample
    names = column_names(sample.table, m_cols, "m_cols")
    if not names:
        raise RefusalError("m_cols names 0 columns. Name at least one mediator.")
    for name in names:
        if role := data._role_of(name):
            raise RefusalError(f"{name!r} is both in m_cols and {role}. Name another column as the mediator.")
        if name in sample.x.columns:
            raise RefusalError(
                f"The mediator {name!r} is among the covariates, so the fit is adjusted for it. Without x_cols every "
                "spare column is one. List the baseline covariates in x_cols, and fit again."
            )
    mediators = read_counted_covariates(sample.table, names, sample.rows())
    warn(covariate_suspicions(replace(sample, x=mediators), [], default_covariates=False).values())
    return mediators
