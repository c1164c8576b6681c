"""Tuning, and parameters set by hand."""

import numpy as np
import optuna
import pytest
from messages import refused
from simulation import draw, model
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import make_scorer, mean_squared_error, r2_score

QUIET = {"n_trials": 3, "verbosity": optuna.logging.ERROR}


class RecordingRidge(Ridge):
    seen: list

    def fit(self, X, y, sample_weight=None):
        self.seen.append((set(X.index), sample_weight))
        return super().fit(X, y, sample_weight)


def test_tuning_uses_own_rows_weights_and_whole_clusters(monkeypatch):
    monkeypatch.setattr(RecordingRidge, "seen", [], raising=False)
    df = draw(800, 0, clusters={"g": 40}).assign(w=lambda d: 1 + d["b"].abs())
    pce = model(df, RecordingRidge(), "glm", "glm", cluster_cols="g", weights_col="w")
    space = {"ml_g11": lambda trial: {"alpha": trial.suggest_categorical("alpha", [1e6, 0.01])}}
    settings = {"n_trials": 6, "verbosity": optuna.logging.ERROR}
    [found] = pce.tune_ml_models(space, cv=3, optuna_settings=settings, return_tune_res=True)
    cell = df.query("z == 1 and s == 1")
    assert len(RecordingRidge.seen) == 18
    for rows, weights in RecordingRidge.seen:
        assert rows == set(cell.index[cell["g"].isin(df.loc[list(rows), "g"])]) != set(cell.index)
        assert np.ptp(weights) > 0
    assert found["ml_g11"].best_params == {"alpha": 0.01}
    models = pce.draw_sample_splitting().fit(store_models=True).models
    assert [models[key]["z"][0][0].alpha for key in ("ml_g11", "ml_g00")] == [0.01, 1.0]


def test_tuning_a_role_tunes_each_of_its_nuisances(df):
    pce = model(df, "glm", 0.5, LogisticRegression())
    space = {"ml_r": lambda trial: {"C": trial.suggest_float("C", 0.1, 10)}}
    pce.tune_ml_models(space, optuna_settings={"n_trials": 2, "verbosity": optuna.logging.ERROR})
    assert [key for key in pce.params_names if pce.get_params(key)["z"][0] is not None] == ["ml_r0", "ml_r1"]


@pytest.mark.parametrize("given", ["study", "name", "name to load"])
@pytest.mark.parametrize("calls", [1, 2])
def test_each_nuisance_has_a_study_of_its_own(df, given, calls):
    storage, ranges = optuna.storages.InMemoryStorage(), {"ml_g00": (100, 1000), "ml_g11": (0.01, 0.1)}
    named = {"study_name": "pce", "storage": storage, "load_if_exists": given == "name to load"}
    shared = (
        {"study": optuna.create_study(direction="maximize", **named)} if given == "study" else {"study_kwargs": named}
    )
    spaces = {key: lambda trial, r=r: {"alpha": trial.suggest_float("alpha", *r)} for key, r in ranges.items()}
    pce = model(df.assign(y=df["y"] * (1 + 9 * df["z"])), Ridge(), "glm", "glm")
    for keys in [list(spaces)] if calls == 1 else [[key] for key in spaces]:
        pce.tune_ml_models({key: spaces[key] for key in keys}, cv=2, optuna_settings=QUIET | shared)
    for key, (low, high) in ranges.items():
        assert low <= pce.get_params(key)["z"][0][0]["alpha"] <= high
    assert {each.study_name: each.n_trials for each in optuna.get_all_study_summaries(storage)} == {
        "pce": 3,
        "pce_ml_g11": 3,
    }


def test_the_search_runs_with_the_fixed_parameters(df):
    space = {"ml_g11": lambda trial: {"alpha": trial.suggest_float("alpha", 0.1, 10)}}
    pce = model(df.assign(y=df["y"] + 50), Ridge(), "glm", "glm")
    pce.set_ml_nuisance_params("ml_g11", "z", {"fit_intercept": False})
    [found] = pce.tune_ml_models(space, cv=2, optuna_settings=QUIET, return_tune_res=True)
    assert not found["ml_g11"].best_estimator.fit_intercept
    assert -found["ml_g11"].best_score == pytest.approx(pce.fit(audit=False).nuisance_loss["ml_g11"].item(), rel=0.1)
    pce.set_ml_nuisance_params("ml_g11", "z", [[{"tol": 0.1, "alpha": 1}, {"tol": 0.2, "alpha": 2}]])
    with refused("ignored_setting"):
        pce.tune_ml_models(space, cv=2, optuna_settings=QUIET)


def test_parameters_survive_other_splits(df):
    pce = model(df, Ridge(), "glm", "glm").set_ml_nuisance_params("ml_g00", "z", {"alpha": 1e12})
    pce.set_sample_splitting(model(df, n_folds=3).smpls).fit(audit=False)
    assert np.ptp(pce.predictions["ml_g00"][pce.smpls[0][0][1]]) < 1e-6


def own_loss(learner, x, y):
    return mean_squared_error(y, learner.predict(x))


def tuned_alpha(df, scoring=None, **settings):
    """Return the result of trying a good penalty and then a ruinous one."""
    space = {"ml_g11": lambda trial: {"alpha": [1.0, 1e6][trial.number % 2]}}
    settings = QUIET | {"n_trials": 2} | settings
    pce = model(df, Ridge(), "glm", "glm")
    [found] = pce.tune_ml_models(space, {"ml_g11": scoring}, cv=2, return_tune_res=True, optuna_settings=settings)
    return found["ml_g11"]


SCORERS = [None, "r2", make_scorer(r2_score), make_scorer(mean_squared_error)]
SCORERS.append(make_scorer(lambda y, predicted: np.abs(y - predicted).mean(), greater_is_better=False))


@pytest.mark.parametrize("scoring", SCORERS)
def test_the_better_trial_wins_whichever_way_the_study_points(df, scoring):
    expected = tuned_alpha(df, scoring)
    assert expected.best_params == {"alpha": 1.0}
    minimising = {"direction": "minimize"}
    for settings in ({"study": optuna.create_study()}, minimising, {"study_kwargs": minimising}):
        found = tuned_alpha(df, scoring, **settings)
        assert (found.best_params, found.best_score) == (expected.best_params, expected.best_score)


def test_a_function_of_unknown_direction_follows_the_study(df):
    with refused("tuning_direction"):
        tuned_alpha(df, own_loss, study=optuna.create_study())
    assert tuned_alpha(df, own_loss, study=optuna.create_study(), direction="minimize").best_params == {"alpha": 1.0}


def test_a_minimising_study_is_resumed_unless_its_trials_have_the_other_sign(df):
    study = optuna.create_study()
    for _ in range(2):
        assert tuned_alpha(df, study=study).best_params == {"alpha": 1.0}
    older = optuna.create_study()
    older.add_trial(optuna.trial.create_trial(value=-2.0))
    with refused("foreign_study"):
        tuned_alpha(df, study=older)
