"""The migrations of the built-in learners and of stacks."""

from doubleml_pce._stored import State, Steps
from doubleml_pce.core.migrations.steps import adding, renaming


def _classifier(state: State) -> None:
    if "predictor_" in state:
        state["lowerings_"] = (1.0, 1.0)


def _auto(state: State) -> None:
    state["purpose"] = state.pop("_purpose", None)


def _built_in(state: State) -> None:
    if "predictor_" in state:
        state["corrections_"] = ()


STEPS: Steps = {
    2: {"Dummies": renaming(gaps="incomplete")},
    3: {
        "_Auto": _auto,
        "BuiltInLearner": _built_in,
        "Classifier": _classifier,
        "StackedModel": adding(corrections_=()),
    },
}
