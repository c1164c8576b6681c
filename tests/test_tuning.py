"""Tuning, and parameters set by hand."""

import numpy as np
import optuna
from simulation import draw, model
from sklearn.linear_model import LogisticRegression, Ridge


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


def test_parameters_survive_other_splits(df):
    pce = model(df, Ridge(), "glm", "glm").set_ml_nuisance_params("ml_g00", "z", {"alpha": 1e12})
    pce.set_sample_splitting(model(df, n_folds=3).smpls).fit()
    assert np.ptp(pce.predictions["ml_g00"][pce.smpls[0][0][1]]) < 1e-6
