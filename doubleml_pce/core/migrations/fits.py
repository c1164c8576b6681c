"""The migrations of the model, its design and plan, and the record of its fit."""

from typing import Any

from doubleml_pce._stored import CLASSES, State, Steps
from doubleml_pce.core.migrations.notes import note_from_text, texts_as_notes
from doubleml_pce.core.migrations.steps import adding, renaming

#: Up to format 2, one class served for these three roles.
_KIND_BY_ROLE = {"ml_g": "OutcomeMean", "ml_m": "Propensity", "ml_r": "PrincipalScore"}


def _design(state: State) -> None:
    state |= {"layout": CLASSES["Layout"].of(), "grid": None}


def _plan(state: State) -> None:
    """Turn the dictionaries of learners and of known values into one table of nuisance functions."""
    learners = state.pop("estimators")
    known = state.pop("known")
    learners_of_s = [learner for key, learner in learners.items() if key.startswith("ml_r") and learner is not None]
    state["cell_learners"] = {
        "ml_g": state.pop("outcome_learner"),
        "ml_r": learners_of_s[0] if learners_of_s else "auto",
        "ml_c": "auto",
    }
    state["table"] = {}
    for key in sorted(learners | known):
        # A key such as "ml_g10" is a role, followed by one digit for z and one for s where they apply.
        kind = CLASSES[_KIND_BY_ROLE[key[:4]]]
        cell = [int(digit) for digit in key[4:]]
        state["table"][key] = kind(*cell, learner=learners.get(key), known=known.get(key))


def _kinds_of_nuisance(state: State) -> None:
    """Give each nuisance of a plan the class of its kind, in place of its role."""
    table = {}
    for key, nuisance in state["table"].items():
        fields = dict(nuisance.__dict__)
        role = fields.pop("role", None)
        kind = type(nuisance).__name__
        if kind == "Nuisance":
            kind = _KIND_BY_ROLE[role]
        elif kind == "Hazard":
            kind = "EventHazard"
        table[key] = CLASSES[kind](**fields)
    state["table"] = table


def _results(state: State) -> None:
    state["leftover"] = {}
    state["messages"] = [note_from_text(text) for text in state["messages"]]
    state["auditor"] = None if state["audit"] is None else CLASSES["Auditor"](state["fit"], None)


def _auditor(state: State) -> None:
    """Drop the stacks' predictions, which were not undersmoothed. They are made again when they are needed."""
    del state["stacked"]
    state["rivals"] = {}


def _features(state: State) -> None:
    """Turn a design's settings into features. Attrition is added by whatever holds the sample too."""
    names = state["names"]
    grid = state.pop("grid")
    is_risk = state.pop("measure", None) == "risk"
    cause = state.pop("cause", None)
    further = []
    if names.s_arm is not None:
        further.append(CLASSES["OneArm"]())
    if names.n_levels > 2:
        further.append(CLASSES["Levels"]())
    if grid is not None:
        further.append(CLASSES["Censoring"](grid, names.landmark or 0.0, names.event, is_risk, cause))
    if names.landmark is not None:
        further.append(CLASSES["Landmark"](names.landmark))
    state["further"] = tuple(further)


def _add_attrition(design: Any, sample: Any) -> None:
    """Change the design in place, since several records may share it."""
    kinds = [type(feature).__name__ for feature in design.further]
    if sample.attrition and "Attrition" not in kinds:
        position = len({"OneArm", "Levels"} & set(kinds))
        attrition = CLASSES["Attrition"](covers_outcome="Censoring" not in kinds)
        design.__dict__["further"] = (*design.further[:position], attrition, *design.further[position:])


def _fit(state: State) -> None:
    _add_attrition(state["design"], state["sample"])
    state |= {"balancer": None, "_same_strata": None, "models": None} | state


def _model(state: State) -> None:
    _add_attrition(state["_design"], state["_sample"])
    state.setdefault("_balance_ipw", False)


def _fixed_threshold(state: State) -> None:
    """Keep the one threshold that the plan was made with. The arguments of its model were not recorded."""
    acceptance = CLASSES["Acceptance"](arguments=("...",))
    state |= {"groundwork": None, "has_fixed_threshold": True, "acceptance": acceptance}


def _stored_models(state: State) -> None:
    """Give the record the models behind its predictions."""
    if state["models"] is not None:
        treatment = state["fit"].sample.names.z
        state["fit"].__dict__["models"] = {
            key: by_treatment[treatment] for key, by_treatment in state["models"].items()
        }


STEPS: Steps = {
    1: {
        "DefierRatio": adding(direction=None),
        "Design": _design,
        "Fit": adding(judgements={}),
        "Monotonicity": adding(theta=1.0),
        "PCEScore": adding(_response_model=None),
        "Plan": _plan,
        "Results": adding(audit=None, candidates={}, scenario=None, trained={}),
        "StrataOddsRatio": adding(direction=None),
    },
    2: {
        "DoubleMLPCE": texts_as_notes("_design_messages"),
        "Fit": renaming(judgements="hazard_losses"),
        "Layout": renaming(pools="unions"),
        "Plan": _kinds_of_nuisance,
        "Results": _results,
    },
    3: {
        "Auditor": _auditor,
        "ContinuousDesign": adding(is_staggered=False, has_own_scale=False),
        "Plan": _fixed_threshold,
        "Design": _features,
        "DoubleMLPCE": _model,
        "Fit": _fit,
        "Results": _stored_models,
    },
}
