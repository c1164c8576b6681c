"""How objects are pickled, and how the pickles of earlier releases are brought up to date.

Format 1 named each class by its module. Since format 2 a pickle holds a class's bare name and its attributes, so a
class may move freely. To change a stored attribute, raise ``FORMAT`` and add a step to ``_MIGRATIONS``.
"""

import re
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, SupportsIndex

import numpy as np

from doubleml_pce._errors import RefusalError
from doubleml_pce._warnings import Note, Symptom

FORMAT = 4

#: The attributes of one object, by name.
State = dict[str, Any]
#: Changes the attributes of one object, in place, from one format to the next.
Migration = Callable[[State], None]

#: The package's subclasses of ``Stored``, by their bare names. Migrations reach them here, as they cannot import them.
_CLASSES: dict[str, Any] = {}


class Stored:
    """The base of every class that can be inside a user's pickle."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not cls.__module__.startswith(f"{__package__}."):
            return
        namesake = _CLASSES.get(cls.__name__)
        if namesake is not None and namesake.__module__ != cls.__module__:
            raise TypeError(f"Two stored classes are called {cls.__name__}. Rename the new one.")
        _CLASSES[cls.__name__] = cls

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        if not _is_registered(type(self)):
            # A user's subclass is found by its module, as usual.
            return super().__reduce_ex__(protocol)
        return restore, (type(self).__name__, FORMAT), self.__getstate__()

    def __getstate__(self) -> State:
        return {"format": FORMAT, "attributes": self.__dict__}

    def __setstate__(self, state: State) -> None:
        if "attributes" in state:
            stored_format = state["format"]
            attributes = dict(state["attributes"])
        else:
            # Format 1 stored the bare attributes of everything but the model.
            stored_format = 1
            attributes = dict(state)
        _require_known(stored_format)
        _migrate(type(self), attributes, stored_format)
        self.__dict__.update(attributes)


#: The classes that an older format knew by another name.
_RENAMED = {"Response": "ResponseProbability"}


def restore(name: str, stored_format: int) -> Stored:
    """Return an empty object of a stored class. Pickles name this function, so it can never move."""
    _require_known(stored_format)
    return object.__new__(_CLASSES[_RENAMED.get(name, name)])


def _is_registered(cls: type) -> bool:
    return _CLASSES.get(cls.__name__) is cls


def _migrate(cls: type, attributes: State, stored_format: int) -> None:
    """Bring an object's attributes to the present format, by the migrations of its class and of its base classes."""
    names = [base.__name__ for base in cls.__mro__ if _is_registered(base)]
    for old_format in range(stored_format, FORMAT):
        migrations = _MIGRATIONS[old_format]
        for name in names:
            if name in migrations:
                migrations[name](attributes)


def _require_known(stored_format: int) -> None:
    if stored_format > FORMAT:
        raise RefusalError(
            f"This object was stored in format {stored_format}, by a later release. Upgrade doubleml-pce."
        )


#: The classes that are no longer where format 1 looks for them.
_MOVED = {
    "Design": "nuisance.design",
    "ExclusionTest": "analysis.instrument",
    "Fit": "inference.record",
    "Projection": "analysis.projection",
    "Results": "model.results",
    "Sensitivity": "analysis.sensitivity",
}


def keep_old_paths() -> None:
    """Let pickle find the classes of format 1 in their former modules. It is called once all are imported."""
    for name, path in _MOVED.items():
        module_name = f"{__package__}.{path}"
        module = sys.modules.setdefault(module_name, ModuleType(module_name))
        setattr(module, name, _CLASSES[name])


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


def _design(state: State) -> None:
    state |= {"layout": _CLASSES["Layout"].of(), "grid": None}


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
        kind = _CLASSES[_KIND_BY_ROLE[key[:4]]]
        cell = [int(digit) for digit in key[4:]]
        state["table"][key] = kind(*cell, learner=learners.get(key), known=known.get(key))


#: Up to format 2, one class served for these three roles.
_KIND_BY_ROLE = {"ml_g": "OutcomeMean", "ml_m": "Propensity", "ml_r": "PrincipalScore"}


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
        table[key] = _CLASSES[kind](**fields)
    state["table"] = table


def _influence(state: State) -> None:
    # Stored intervals keep the normal quantiles that they were published with.
    state["df"] = np.full(state["values"].shape[1], np.inf)


def _core(state: State) -> None:
    # Format 1 stored a bound method of the influence values, not the object itself.
    state["influence"] = state.pop("_scaled_psi").__self__


def _note(text: str) -> Note:
    """Turn the text of a warning into a note. That of a small stratum names the strata that it is about."""
    heading, _, detail = text.partition(": ")
    if heading not in [symptom.value for symptom in Symptom]:
        return Note(None, text)
    symptom = Symptom(heading)
    named = re.match(r"the share of (.+?) is ", detail)
    if named and symptom in (Symptom.SMALL_STRATUM, Symptom.NEGATIVE_SHARE):
        return Note(symptom, detail, concerns=named[1].split(", "))
    return Note(symptom, detail)


def _as_notes(name: str) -> Migration:
    """Return the migration that turns an attribute's texts into notes."""

    def migrate(state: State) -> None:
        state[name] = tuple(_note(text) for text in state[name])

    return migrate


def _results(state: State) -> None:
    state["leftover"] = {}
    state["messages"] = [_note(text) for text in state["messages"]]
    state["auditor"] = None if state["audit"] is None else _CLASSES["Auditor"](state["fit"], None)


def _auditor(state: State) -> None:
    """Drop the stacks' predictions, which were not undersmoothed. They are made again when they are needed."""
    del state["stacked"]
    state["rivals"] = {}


def _without(name: str) -> Migration:
    """Return the migration that drops an attribute."""
    return lambda state: state.pop(name)


def _renamed(**new_names: str) -> Migration:
    """Return the migration that renames attributes, given as ``old="new"``."""

    def migrate(state: State) -> None:
        for old, new in new_names.items():
            state[new] = state.pop(old)

    return migrate


def _with(**added: Any) -> Migration:
    """Return the migration that adds attributes with these values."""
    return lambda state: state.update(added)


#: For each format, what turns a class's attributes into those of the next. An object's parts are migrated before it.
_MIGRATIONS: dict[int, dict[str, Migration]] = {
    1: {
        "DefierRatio": _with(direction=None),
        "Design": _design,
        "DoubleMLPCEData": _with(_messages=()),
        "Estimates": _with(_made_from=None),
        "ExclusionTest": _with(df_denom=np.inf),
        "Fit": _with(judgements={}),
        "Framework": _without("_draw"),
        "Influence": _influence,
        "LazyCore": _core,
        "Monotonicity": _with(theta=1.0),
        "Names": _with(event=None, arms=None, s_levels=None),
        "PCEScore": _with(_response_model=None),
        "Plan": _plan,
        "Projection": _without("_variables"),
        "Results": _with(audit=None, candidates={}, scenario=None, trained={}),
        "Sample": _sample,
        "StrataOddsRatio": _with(direction=None),
    },
    2: {
        "DoubleMLPCE": _as_notes("_design_messages"),
        "DoubleMLPCEData": _as_notes("_messages"),
        "Dummies": _renamed(gaps="incomplete"),
        "Estimates": _as_notes("notes"),
        "Fit": _renamed(judgements="hazard_losses"),
        "Layout": _renamed(pools="unions"),
        "PartitionedCovariates": lambda state: state.update(findings={}),
        "Plan": _kinds_of_nuisance,
        "Results": _results,
        "Sensitivity": _as_notes("notes"),
    },
    3: {
        "Auditor": _auditor,
        "Plan": _with(groundwork=None),
        "Results": lambda state: state.update(reported_models=state["models"]),
        "StackedModel": _with(corrections_=()),
    },
}
