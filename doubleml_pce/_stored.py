"""How objects are pickled, and all that is known of older formats.

Format 1 named each class by its module. Since format 2 a pickle holds a class's bare name and its attributes, so a
class may move freely. To change a stored attribute, raise ``FORMAT`` and add a step to ``_MIGRATIONS``.
"""

import re
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from doubleml_pce._errors import RefusalError
from doubleml_pce._warnings import Note, Symptom

FORMAT = 3

State = dict[str, Any]
_CLASSES: dict[str, Any] = {}


class Stored:
    """The base of every class that can be inside a user's pickle."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith(f"{__package__}."):
            if _CLASSES.get(cls.__name__, cls).__module__ != cls.__module__:
                raise TypeError(f"Two stored classes are called {cls.__name__}. Rename the new one.")
            _CLASSES[cls.__name__] = cls

    def __reduce_ex__(self, protocol: Any) -> Any:
        name = type(self).__name__
        # A user's subclass is found by its module, as usual.
        if _CLASSES.get(name) is not type(self):
            return super().__reduce_ex__(protocol)
        return restore, (name, FORMAT), self.__getstate__()

    def __getstate__(self) -> State:
        return {"format": FORMAT, "attributes": self.__dict__}

    def __setstate__(self, state: State) -> None:
        # In format 1 only the model carried a number.
        number, attributes = (state["format"], state["attributes"]) if "attributes" in state else (1, state)
        _require_known(number)
        attributes = dict(attributes)
        for step in range(number, FORMAT):
            for cls in type(self).__mro__:
                if _CLASSES.get(cls.__name__) is cls and cls.__name__ in _MIGRATIONS[step]:
                    _MIGRATIONS[step][cls.__name__](attributes)
        self.__dict__.update(attributes)


def restore(name: str, number: int) -> Any:
    """Return an empty object of a stored class. Pickles name this function, so it can never move."""
    _require_known(number)
    return object.__new__(_CLASSES[name])


def _require_known(number: int) -> None:
    if number > FORMAT:
        raise RefusalError(f"This object was stored in format {number}, by a later release. Upgrade doubleml-pce.")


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
        module = f"{__package__}.{path}"
        setattr(sys.modules.setdefault(module, ModuleType(module)), name, _CLASSES[name])


def _sample(state: State) -> None:
    state |= {"attrition": False, "event": None, "infinite": None}
    state["seen"] = ~np.isnan(state["y"])
    counted = state["seen"] if state["weights"] is None else state["seen"] & (state["weights"] > 0)
    state["exists"] = np.ones(len(counted), dtype=bool) if counted[state["s"] == 0].any() else state["s"] == 1


def _design(state: State) -> None:
    state |= {"layout": _CLASSES["Layout"].of(), "grid": None}


def _plan(state: State) -> None:
    learners, known = state.pop("estimators"), state.pop("known")
    of_s = next((each for key, each in learners.items() if key.startswith("ml_r") and each is not None), "auto")
    state["cell_learners"] = {"ml_g": state.pop("outcome_learner"), "ml_r": of_s, "ml_c": "auto"}
    state["table"] = {
        key: _CLASSES["Nuisance"](key[:4], *map(int, key[4:]), learner=learners.get(key), known=known.get(key))
        for key in sorted(learners | known)
    }


def _influence(state: State) -> None:
    # Stored intervals keep the normal quantiles that they were published with.
    state["df"] = np.full(state["values"].shape[1], np.inf)


def _core(state: State) -> None:
    state["influence"] = state.pop("_scaled_psi").__self__


def _note(text: str) -> Note:
    """Turn the text of a warning into a note, and work out what may be published of it."""
    heading, _, detail = text.partition(": ")
    if heading not in [symptom.value for symptom in Symptom]:
        return Note(None, text)
    safe_detail = re.sub(r"the row labelled .*? gives", "one row gives", detail, flags=re.DOTALL)
    safe_detail = re.sub(r", such as .*?, (so next|but is read|with a rarer)", r", \1", safe_detail, flags=re.DOTALL)
    return Note(Symptom(heading), detail, safe_detail=safe_detail)


def _as_notes(name: str) -> Callable[[State], None]:
    def migrate(state: State) -> None:
        state[name] = tuple(_note(text) for text in state[name])

    return migrate


def _results(state: State) -> None:
    state["leftover"] = {}
    state["messages"] = [_note(text) for text in state["messages"]]
    state["auditor"] = None if state["audit"] is None else _CLASSES["Auditor"](state["fit"], None)


def _without(name: str) -> Callable[[State], None]:
    return lambda state: state.pop(name)


def _renamed(**new_names: str) -> Callable[[State], None]:
    def migrate(state: State) -> None:
        for old, new in new_names.items():
            state[new] = state.pop(old)

    return migrate


def _with(**added: Any) -> Callable[[State], None]:
    return lambda state: state.update(added)


#: For each format, what turns a class's attributes into those of the next. An object's parts are migrated before it.
_MIGRATIONS: dict[int, dict[str, Callable[[State], None]]] = {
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
        "Estimates": _as_notes("notes"),
        "Layout": _renamed(pools="unions"),
        "Results": _results,
        "Sensitivity": _as_notes("notes"),
    },
}
