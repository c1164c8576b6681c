"""The checks of the table that need to know the learners, or whether treatment was randomized."""

import numpy as np
from sklearn.compose import ColumnTransformer

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note
from doubleml_pce.core.text import show
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.sites import refuse_unadjusted_sites, site_warnings
from doubleml_pce.data.spare import refuse_unbalanced


def check_table(sample: Sample, plan: Plan) -> list[Note]:
    """Refuse a table that would give a wrong number under this plan. Return the warnings about its sites."""
    known = [propensity for propensity in plan.assignment if propensity.known is not None]
    if sample.has_default_covariates:
        for propensity in known:
            refuse_unbalanced(
                sample, propensity.rows(sample), propensity.target(sample), propensity.known_value(sample)
            )
    # A probability for each row already allows for the sites' rates.
    if not any(np.ndim(propensity.known) for propensity in known):
        refuse_unadjusted_sites(sample)
        _refuse_column_pickers(sample, plan)
    return site_warnings(sample)


def _refuse_column_pickers(sample: Sample, plan: Plan) -> None:
    """Refuse a pipeline that picks its columns, if the user cannot have known that a site is among them."""
    if not sample.added_sites:
        return
    for learner in plan.all_learners():
        if any(isinstance(part, ColumnTransformer) for part in learner.get_params().values()):
            raise RefusalError(
                f"The clusters of {show(sample.added_sites)} treat at clearly different rates, so that column is "
                "adjusted for as a factor, but a ColumnTransformer may drop it. List it in x_cols, and have the "
                "pipeline encode it.",
                "site_not_in_pipeline",
                sample.added_sites,
            )
