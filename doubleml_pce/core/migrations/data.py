"""The migrations of the data object and its sample."""

import numpy as np

from doubleml_pce._stored import State, Steps
from doubleml_pce.core.migrations.notes import texts_as_notes
from doubleml_pce.core.migrations.steps import adding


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
}
