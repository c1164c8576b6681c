"""The migrations of estimates and of the other results."""

from typing import Any

import numpy as np

from doubleml_pce._stored import CLASSES, State, Steps
from doubleml_pce.core.migrations.notes import texts_as_notes
from doubleml_pce.core.migrations.steps import adding, dropping, renaming


def _influence(state: State) -> None:
    # Stored intervals keep the normal quantiles that they were published with.
    state["df"] = np.full(state["values"].shape[1], np.inf)


def _core(state: State) -> None:
    # Format 1 stored a bound method of the influence values, not the object itself.
    state["influence"] = state.pop("_scaled_psi").__self__


def _origin(state: State) -> None:
    names = state.setdefault("names", None)
    state.setdefault("assumptions", None)
    state["survey"] = ""
    settings = {"landmark": names and names.landmark, "margin": state.pop("margin", None)}
    state["settings"] = {name: value for name, value in settings.items() if value is not None}


def _estimand(title: str, origin: Any, scale: str, grouped_by: str = "") -> Any:
    """Return an estimand of which little but the title is known."""
    is_effect = origin is not None and title.startswith("Effect") and f" on {origin.outcome}" in title
    return CLASSES["Estimand"](
        title, "effect" if is_effect else "", origin, scale, grouped_by=grouped_by, settings=None
    )


def _estimates(state: State) -> None:
    """Gather the title and the flags in an estimand, and what the intervals need in a rule."""
    title = state.pop("title")
    index = state["index"]
    scale = "difference" if state.pop("_effect") else "level"
    if state.pop("_log"):
        scale = "odds_ratio" if title.endswith("odds ratio") else "ratio"
    grouped_by = title.partition(", by ")[2] if index.names[-1] == "group" else ""
    state["_estimand"] = _estimand(title, state.pop("_made_from"), scale, grouped_by)
    proportions = state.pop("_proportions", None)
    state["_rule"] = CLASSES["Wald"]() if proportions is None else CLASSES["Binomial"](proportions)
    # Robust sets were only shown beside the intervals, which stay as they were published.
    state.pop("_ratios", None)
    state["_context"] = None


def _effect_curve(state: State) -> None:
    state["_effect_label"] = state["title"].partition(", by the change")[0]


def _pooled_table(state: State) -> None:
    columns = state["_mgr"].axes[0]
    scale = "ratio" if "std err (log)" in columns else "difference"
    state["_estimand"] = _estimand(state.pop("_title"), state.pop("_made_from"), scale)
    state["_context"] = {}
    state["_metadata"] = CLASSES["PooledTable"]._metadata


def _projection(state: State) -> None:
    state["_effect"] = _estimand(state.pop("_title"), state["estimates"]._estimand.origin, "difference")
    state.setdefault("_counted", None)
    state["_covariates"] = []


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
    3: {
        "BiasMoments": lambda state: state.update(rule=CLASSES["Wald"]()),
        "EffectCurve": _effect_curve,
        "Estimates": _estimates,
        "Origin": _origin,
        "PooledTable": _pooled_table,
        "Projection": _projection,
        "Proportions": adding(logged=None),
        "Sensitivity": renaming(table="_grid"),
    },
}
