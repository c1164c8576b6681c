"""Threads, progress bars, and a real Dask cluster on the loopback address."""

import io
import os
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from lightgbm import LGBMRegressor
from simulation import fit, model
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_info, threadpool_limits

from doubleml_pce import set_progress
from doubleml_pce.core import progress as _progress


class Witness(LinearRegression):
    """Records where it ran. With ``last_will``, the first process to fit it dies."""

    def __init__(self, last_will=None):
        super().__init__()
        self.last_will = last_will

    def fit(self, X, y, sample_weight=None):
        if self.last_will and not Path(self.last_will).exists():
            try:
                Path(self.last_will).touch(exist_ok=False)
                os._exit(1)
            except FileExistsError:
                pass
        self.process_, self.threads_ = os.getpid(), max(pool["num_threads"] for pool in threadpool_info())
        return super().fit(X, y, sample_weight)


@pytest.mark.parametrize(
    "learner",
    [LGBMRegressor(n_estimators=2, verbose=-1), make_pipeline(RandomForestRegressor(2, n_jobs=-1)), Witness()],
    ids=["lightgbm", "forest", "blas"],
)
def test_workers_times_threads_fit_the_cores(df, learner):
    with joblib.parallel_config(backend="threading"), threadpool_limits(joblib.cpu_count()):
        pce = model(df, learner, "glm", "glm").fit(n_jobs_cv=2, store_models=True, audit=False)
    used = pce.models["ml_g11"]["z"][0][0]
    threads = getattr(used, "threads_", None) or (used[-1] if hasattr(used, "steps") else used).n_jobs
    assert threads == max(joblib.cpu_count() // 2, 1)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "delay", "enabled", "shown"),
    [
        (Terminal, 0, True, True),
        (Terminal, 60, True, False),
        (io.StringIO, 0, True, False),
        (Terminal, 0, False, False),
    ],
    ids=["long work", "short work", "a log", "switched off"],
)
def test_progress(df, monkeypatch, stream, delay, enabled, shown):
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(_progress, "DELAY", delay)
    set_progress(enabled)
    try:
        fit(df).compare_estimators(3)
    finally:
        set_progress(True)
    assert [label in sys.stderr.getvalue() for label in ("Cross-fitting", "Refit bootstrap")] == [shown] * 2


class Tally:
    """Travels with the table, and notes each arrival in another process."""

    def __init__(self, path):
        self.path = path

    def __deepcopy__(self, memo):
        return self

    def __reduce__(self):
        return _arrive, (self.path,)


def _arrive(path):
    with open(path, "a") as file:
        print(os.getpid(), file=file)
    return Tally(path)


@pytest.mark.xdist_group("dask")
def test_dask_gives_the_local_numbers_and_sends_the_data_once(df, client, tmp_path):
    log = tmp_path / "arrivals"
    df.attrs["tally"] = Tally(log)
    pce = model(df.assign(c=["u", "v"] * 400), n_rep=2)
    for work in (lambda: pce.fit(audit=False).summary, lambda: pce.compare_estimators(600)):
        local = work()
        log.write_text("")
        with joblib.parallel_config(backend="dask"):
            pd.testing.assert_frame_equal(work(), local, rtol=1e-12)
        arrivals = pd.Series(log.read_text().split()).astype(int).value_counts()
        assert [arrivals[worker] for worker in client.run(os.getpid).values()] == [1, 1]


@pytest.mark.xdist_group("dask")
def test_scikit_learns_configuration_reaches_the_workers(df, client):
    with sklearn.config_context(transform_output="pandas", enable_metadata_routing=True):
        scaler, ridge = (step.set_fit_request(sample_weight=True) for step in (StandardScaler(), Ridge(100)))
        learner = make_pipeline(scaler, make_column_transformer(("passthrough", ["a"])), ridge)
        pce = model(df.assign(w=np.exp(df["a"] / 2)), learner, "glm", "glm", weights_col="w")
        local = pce.fit().summary
        with joblib.parallel_config(backend="dask"):
            pd.testing.assert_frame_equal(pce.fit().summary, local, rtol=1e-12)


@pytest.mark.xdist_group("dask")
def test_dask_survives_the_loss_of_a_worker(df, client, tmp_path):
    expected, before = fit(df, Witness(), "glm", "glm", n_rep=2), set(client.run(os.getpid).values())
    with joblib.parallel_config(backend="dask"):
        pce = model(df, Witness(str(tmp_path / "died")), "glm", "glm", n_rep=2).fit(store_models=True)
    assert before - set(client.run(os.getpid).values())
    assert pce.models["ml_g11"]["z"][0][0].process_ != os.getpid()
    pd.testing.assert_frame_equal(pce.summary, expected.summary, rtol=1e-12)
