"""The migrations of estimates and of the other results."""

import numpy as np

from doubleml_pce._stored import State, Steps
from doubleml_pce.core.migrations.notes import texts_as_notes
from doubleml_pce.core.migrations.steps import adding, dropping


def _influence(state: State) -> None:
    # Stored intervals keep the normal quantiles that they were published with.
    state["df"] = np.full(state["values"].shape[1], np.inf)


def _core(state: State) -> None:
    # Format 1 stored a bound method of the influence values, not the object itself.
    state["influence"] = state.pop("_scaled_psi").__self__


STEPS: Steps = {
    1: {
        "Estimates": adding(_made_from=None),
        "ExclusionTest": adding(df_denom=np.inf),
        "Framework": dropping("_draw"),
        "Influence": _influence,
        "LazyCore": _core,
        "Projection": dropping("_variables"),
    },
    2: {
        "Estimates": texts_as_notes("notes"),
        "Sensitivity": texts_as_notes("notes"),
    },
}
