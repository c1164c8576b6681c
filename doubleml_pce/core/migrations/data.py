"""The migrations of the data object and its sample."""

import numpy as np
import pandas as pd

from doubleml_pce._stored import State, Steps
from doubleml_pce.core.migrations.notes import texts_as_notes
from doubleml_pce.core.migrations.steps import adding, defaulting


def _sample(state: State) -> None:
    """Add what came with missing and censored outcomes. In format 1 only truncation left an outcome missing."""
    state |= {"attrition": False, "event": None, "infinite": None}
    seen = ~np.isnan(state["y"])
    state["seen"] = seen
    counted = seen if state["weights"] is None else seen & (state["weights"] > 0)
    if counted[state["s"] == 0].any():
        state["exists"] = np.ones(len(seen), dtype=bool)
    else:
        state["exists"] = state["s"] == 1


def _summary(state: State) -> None:
    """Format 2 gave the covariates of a Dask table as floats and categories, and did not store their types."""
    if state.get("dtype") is None:
        state["dtype"] = np.dtype(float) if state["levels"] is None else pd.CategoricalDtype()


STEPS: Steps = {
    1: {
        "DoubleMLPCEData": adding(_messages=()),
        "Names": adding(event=None, arms=None, s_levels=None),
        "Sample": _sample,
    },
    2: {
        "DoubleMLPCEData": texts_as_notes("_messages"),
        "PartitionedCovariates": lambda state: state.update(findings={}),
    },
    # An object that the release of format 3 opened and stored again may still lack what that format added.
    3: {
        "DoubleMLPCEData": defaulting(_without_arm=None, _n_empty=0, _left_out=()),
        "Names": defaulting(s_arm=None, landmark=None, s_continuous=False),
        "PartitionedTable": defaulting(_checksums=None),
        "Sample": defaulting(
            adjusts_small_sites=False,
            entry_weights=None,
            s_values=None,
            s_scores=None,
            accepted=(),
            has_default_covariates=False,
            added_sites=(),
            survey=None,
            gap_advice="Fill them in, or build the data again to be told of the other remedies.",
        ),
        "Summary": _summary,
    },
}
