"""Make an Optuna study prefer the better trial, whichever way the study and the scorer point."""

from typing import Any

import optuna

from doubleml_pce._errors import RefusalError
from doubleml_pce._text import count
from doubleml_pce._warnings import Symptom, warn

_NEGATED = "scores are negated"


def score_sign(study: optuna.Study, scoring: Any, settings: dict[str, Any]) -> int:
    """Return the factor, 1 or -1, by which the study must get the scores."""
    higher_is_better = _prefers_higher(scoring)
    stated = settings["study_kwargs"].get("direction", settings["direction"]) != "maximize"
    maximises = study.direction == optuna.study.StudyDirection.MAXIMIZE
    if higher_is_better is None and not maximises and not stated:
        detail = (
            "the study minimises, so the trial with the lowest value of your scoring function is chosen. If higher is "
            'better, create the study with direction="maximize". If it is a loss, add "direction": "minimize" to '
            "optuna_settings."
        )
        warn([Symptom.TUNING_DIRECTION(detail)])
    negated = higher_is_better is not None and higher_is_better != maximises
    finished = study.get_trials(deepcopy=False, states=[optuna.trial.TrialState.COMPLETE])
    if finished and study.user_attrs.get(_NEGATED, False) != negated:
        raise RefusalError(
            f"The study {study.study_name!r} already holds {count(len(finished), 'trial')} whose values may have the "
            'opposite sign, so the worst could be chosen. Start a new study, with direction="maximize".'
        )
    study.set_user_attr(_NEGATED, negated)
    return -1 if negated else 1


def _prefers_higher(scoring: Any) -> bool | None:
    """Say whether a higher value of a scorer is better, or return None if that cannot be told."""
    if isinstance(scoring, str):
        return True
    # What make_scorer returns keeps its metric, and a negative sign if it was told that the metric is a loss.
    if getattr(scoring, "_sign", 1) < 0:
        return True
    metric = getattr(scoring, "_score_func", None)
    if not getattr(metric, "__module__", "").startswith("sklearn."):
        return None
    # scikit-learn's other metrics end in _error, _loss or _deviance.
    return getattr(metric, "__name__", "").endswith(("_score", "_corrcoef"))
