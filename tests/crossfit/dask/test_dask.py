"""A Dask table that stays on a real cluster, on the loopback address."""

import os
import pickle
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from messages import refused
from simulation import assert_same, draw, fit, model, truth
from sklearn.linear_model import LinearRegression

from doubleml_pce import DoubleMLPCEData
from doubleml_pce.datasets import make_pce_survival

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("remote"), pytest.mark.usefixtures("client")]


@pytest.fixture(autouse=True)
def small_limit():
    with dask.config.set({"doubleml_pce.collect_bytes": "1 kB"}):
        yield


def partitioned(frame):
    """Cut the rows up unevenly, with an empty partition and without known divisions."""
    ends = [0, len(frame) // 7, len(frame) // 7, len(frame) // 2, len(frame)]
    return dd.from_map(lambda j: frame.iloc[ends[j] : ends[j + 1]], range(4), meta=frame.iloc[:0])


def awkward(n=1500):
    """Each partition has other levels, the index repeats, and a gap and a level occur in one row only."""
    frame, rng = draw(n, 0, clusters={"g": 60}), np.random.default_rng(1)
    frame = frame.assign(
        town=np.sort(rng.choice(list("pqrs"), n))[::-1], w=rng.exponential(size=n), m=frame["s"] + rng.normal(size=n)
    )
    frame = frame.assign(
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(300, size=n), "D"), c=rng.normal(size=n)
    )
    frame.loc[5, "c"], frame.loc[9, "town"] = np.nan, "t"
    return frame.set_axis(np.arange(n) % 100)


OPTIONS = {"x_cols": ["a", "b", "c", "town", "day"], "weights_col": "w", "cluster_cols": "g", "n_rep": 2}


@pytest.mark.filterwarnings("ignore:(Small stratum|Overfitted)")
def test_glm_and_the_analyses_equal_those_in_memory():
    frame = awkward()
    here, there = fit(frame, **OPTIONS), model(partitioned(frame), **OPTIONS).fit(store_models=True, audit=False)
    assert isinstance(there._dml_data.data, dd.DataFrame) and "stay in 4 partitions" in str(there)
    for key, values in here.predictions.items():
        np.testing.assert_allclose(there.predictions[key], values, atol=1e-6)
    assert there.principal_scores.index.equals(frame.index)
    assert there.models["ml_m"]["z"][1][0].predict_proba(there._sample.x.preview).shape == (1500, 2)
    analyses = [
        lambda pce: pce.profile(),
        lambda pce: pce.balance({"square": lambda x: x["a"] ** 2}),
        lambda pce: pce.gate(frame["a"] > 0).summary,
        lambda pce: pce.cate("a + m").summary,
        lambda pce: pce.distribution([1]).summary,
        lambda pce: pce.bounds().summary,
        lambda pce: pce.mediation("m").summary,
        lambda pce: pce.sensitivity_benchmark(["a"]),
    ]
    for analysis in analyses:
        pd.testing.assert_frame_equal(analysis(there), analysis(here), atol=1e-5)
    with pytest.raises(ValueError, match="refit bootstrap"):
        there.compare_estimators(10)
    copy = pickle.loads(pickle.dumps(there))
    assert str(copy) == str(there)
    pd.testing.assert_frame_equal(copy.profile(), there.profile())


def test_other_learners_equal_those_in_memory_if_the_budget_holds_all_rows(df):
    learners = [LinearRegression(), "auto"], "auto", "auto"
    assert_same(fit(partitioned(df), *learners), fit(df, *learners))


def test_censored_times_and_attrition():
    frame = make_pce_survival(random_state=0, return_type="DataFrame").rename(
        columns={"years": "y", "assigned": "z", "took": "s"}
    )
    options = {"event_col": "status", "attrition": "at_random", "horizon": 3, "ml_c": "glm"}
    with dask.config.set({"doubleml_pce.training_bytes": "1 GB"}):
        here, there = (fit(each, **options) for each in (frame, partitioned(frame)))
        assert_same(there.survival([2]), here.survival([2]), rtol=1e-6)


def test_a_small_budget_trains_on_a_sample_and_infers_from_all_rows():
    frame = draw(12_000, 0)
    with dask.config.set({"doubleml_pce.training_bytes": 16 * 2000}):
        pce = model(partitioned(frame), "auto", "auto", "gam").fit()
        space = {"ml_m": lambda trial: {"num_leaves": trial.suggest_int("num_leaves", 2, 3)}}
        assert pce.tune_ml_models(space, cv=2, optuna_settings={"n_trials": 1}).get_params("ml_m")["z"][0]
    assert "trained on folds of 2,000 of its 12,000 rows" in str(pce) and pce.learner_audit is not None
    assert np.all(np.abs(pce.coef - truth()) < 3 * pce.se)
    np.testing.assert_allclose(pce.se, fit(frame).se, rtol=0.1)


class Mortal(LinearRegression):
    """The first process that has it predict dies."""

    def __init__(self, will=None):
        super().__init__()
        self.will = will

    def predict(self, X):
        try:
            Path(self.will).touch(exist_ok=False)
        except FileExistsError:
            return super().predict(X)
        os._exit(1)


def test_losing_a_worker_changes_no_number(df, tmp_path):
    pce = fit(partitioned(df), Mortal(str(tmp_path / "died")), "glm", "glm")
    assert (tmp_path / "died").exists()
    assert_same(pce, fit(df))


def test_a_small_table_is_collected(df):
    with dask.config.set({"doubleml_pce.collect_bytes": "1 MB"}):
        assert isinstance(DoubleMLPCEData(partitioned(df), "y", "z", "s").data, pd.DataFrame)


def test_refusals_are_about_the_whole_table(df):
    def build(**columns):
        return DoubleMLPCEData(partitioned(df.assign(**columns)), "y", "z", "s")

    with refused("infinite", naming="a") as caught:
        build(a=df["a"].mask(df.index % 100 == 0, np.inf))
    assert "8 rows" in str(caught.value)
    with refused("not_numeric", naming="pay"):
        build(pay=(df.index**2 // 20_000).astype(str))
    with refused("copy", naming="twice"):
        build(twice=2 * df["y"])


def test_rows_that_move_between_passes_are_refused(df):
    with refused("table_changed"):
        model(partitioned(df).map_partitions(lambda part: part.sample(frac=1)))


def test_a_search_for_heterogeneity_fetches_its_modifiers():
    frame = awkward()
    options = {"x_cols": ["a", "b", "town"], "strata": ["never_takers"]}
    remote = fit(partitioned(frame), **options)
    with refused("needs_memory"):
        remote.heterogeneity()
    found, expected = (pce.heterogeneity(["town", "b"], "glm") for pce in (remote, fit(frame, **options)))
    found = pickle.loads(pickle.dumps(found))
    assert_same(found.groups, expected.groups, rtol=1e-5)
    assert_same(found.importance(), expected.importance(), rtol=1e-4)
    pd.testing.assert_frame_equal(found.profile(), expected.profile())
    pd.testing.assert_frame_equal(found.predict(frame), expected.predict(frame), atol=1e-6)
