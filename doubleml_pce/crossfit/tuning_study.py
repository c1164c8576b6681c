"""Set up and run an Optuna study that prefers the better trial, whichever way the study and the scorer point."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import optuna

from doubleml_pce._upstream import create_study
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.progress import progress_bar
from doubleml_pce.core.text import count

_OPTIMIZE_SETTINGS = ("n_trials", "timeout", "callbacks", "catch", "show_progress_bar", "gc_after_trial")
_NEGATED = "scores are negated"


def _study_of(key: str, settings: dict[str, Any]) -> optuna.Study:
    """Return the study that the settings ask for or, if another nuisance has used it, a sibling in its storage."""
    study = settings["study"]
    options = settings["study_kwargs"]
    if study is None and options.get("storage") and options.get("study_name"):
        with suppress(KeyError):
            study = optuna.load_study(study_name=options["study_name"], storage=options["storage"])
    if study is not None and study.user_attrs.get("nuisance", key) != key:
        sibling = {"study_name": f"{study.study_name}_{key}", "storage": study._storage, "direction": study.direction}
        if settings["study"] is not None:
            sibling |= {"pruner": study.pruner, "load_if_exists": True}
        settings = settings | {"study": None, "study_kwargs": options | sibling}
    study = create_study(settings, key)
    study.set_user_attr("nuisance", key)
    return study


def seeded_study(settings: dict[str, Any], key: str, seed: int) -> optuna.Study:
    """Return the study for a nuisance. Its sampler is seeded, unless the user gave one."""
    if settings["verbosity"] is not None:
        optuna.logging.set_verbosity(settings["verbosity"])
    if settings["sampler"] is None and "sampler" not in settings["study_kwargs"]:
        settings["sampler"] = optuna.samplers.TPESampler(seed=seed)
    return _study_of(key, settings)


def search(study: optuna.Study, objective: Callable[[optuna.Trial], float], settings: dict[str, Any], key: str) -> None:
    """Run the trials, with a progress bar."""
    options: dict[str, Any] = {name: settings[name] for name in _OPTIMIZE_SETTINGS}
    options["n_jobs"] = settings["n_jobs_optuna"] or 1
    options |= settings["optimize_kwargs"]
    with progress_bar(options["n_trials"] or 0, f"Tuning {key}") as bar:
        options["callbacks"] = [*(options["callbacks"] or ()), lambda *_: bar.update()]
        study.optimize(objective, **options)


def score_sign(study: optuna.Study, scoring: str | Callable[..., float] | None, settings: dict[str, Any]) -> int:
    """Return the factor, 1 or -1, by which the study must get the scores."""
    higher_is_better = _prefers_higher(scoring)
    stated = settings["study_kwargs"].get("direction", settings["direction"]) != "maximize"
    maximises = study.direction == optuna.study.StudyDirection.MAXIMIZE
    if higher_is_better is None and not maximises and not stated:
        raise RefusalError(
            "The study minimises, and it cannot be told whether your scoring function is a loss. If higher is better, "
            'create the study with direction="maximize". If it is a loss, add "direction": "minimize" to '
            "optuna_settings.",
            "tuning_direction",
        )
    negated = higher_is_better is not None and higher_is_better != maximises
    finished = study.get_trials(deepcopy=False, states=[optuna.trial.TrialState.COMPLETE])
    if finished and study.user_attrs.get(_NEGATED, False) != negated:
        raise RefusalError(
            f"The study {study.study_name!r} already holds {count(len(finished), 'trial')} whose values may have the "
            'opposite sign, so the worst could be chosen. Start a new study, with direction="maximize".',
            "foreign_study",
        )
    study.set_user_attr(_NEGATED, negated)
    return -1 if negated else 1


def _prefers_higher(scoring: str | Callable[..., float] | None) -> bool | None:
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
