"""Failures, refits, edits and storage never leave a wrong number behind."""

import copy
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from simulation import assert_same, draw, fit, model
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression

from doubleml_pce import MeanDifference, PCEScore, _stored


class Fragile(LinearRegression):
    fault = None

    def predict(self, X):
        if isinstance(self.fault, BaseException):
            raise self.fault
        return super().predict(X) + (self.fault or 0)


@pytest.mark.parametrize(
    ("fault", "kind", "message"),
    [
        (
            ZeroDivisionError("oops"),
            RuntimeError,
            r"ml_g\d\d \(y where z=\d, s=\d\) in fold 0.*ZeroDivisionError: oops",
        ),
        (np.nan, RuntimeError, r"ml_g\d\d .* in fold 0 of repetition 0 predicted NaN"),
        (KeyboardInterrupt(), KeyboardInterrupt, None),
    ],
)
def test_a_failed_refit_is_explained_and_leaves_the_results_whole(df, monkeypatch, fault, kind, message):
    pce = fit(df, Fragile(), "glm", "glm").bootstrap()
    before = pce.summary, pce.confint(joint=True), pce.diagnostics()
    monkeypatch.setattr(Fragile, "fault", fault)
    with pytest.raises(kind, match=message):
        pce.fit(external_predictions={"z": {"ml_m": np.full(800, 0.5)}})
    for old, new in zip(before, (pce.summary, pce.confint(joint=True), pce.diagnostics()), strict=True):
        pd.testing.assert_frame_equal(old, new)


def test_new_splits_and_new_fits_serve_nothing_stale(df):
    pce = fit(df).bootstrap()
    old = pce.means, pce.psi, pce.nuisance_loss
    pce.draw_sample_splitting()
    assert pce.predictions is pce.framework is pce.nuisance_loss is None
    with pytest.raises(NotFittedError):
        pce.confint()
    fresh = model(df).set_sample_splitting(pce.fit().smpls).fit()
    assert_same(pce.means, fresh.means)
    assert not np.allclose(pce.psi, old[1])
    assert pce.bootstrap().fit().boot_t_stat is None


def test_the_users_table_is_neither_changed_nor_followed(df):
    df["c"] = ["u", "v"] * 400
    original, pce, expected = df.copy(), model(df), fit(df)
    pce.fit().gate("c")
    pd.testing.assert_frame_equal(df, original)
    df.iloc[:400, :3], df.loc[:, "c"] = 0, "w"
    pce._dml_data.y[:] = 0
    assert_same(pce.fit().gate("c"), expected.gate("c"))


@pytest.fixture(scope="module")
def elaborate():
    frame = draw(800, 0, clusters={"g": 80}).assign(w=lambda d: 1 + d["a"].abs())
    score = PCEScore(MeanDifference(lambda x: 0.1 * x["a"]))
    pce = model(frame, "auto", "glm", "boosting", n_rep=2, cluster_cols="g", weights_col="w", score=score)
    return pce.fit(store_models=True).bootstrap()


@pytest.mark.slow
def test_pickle_into_a_fresh_process_and_deepcopy(elaborate):
    code = "[m.confint(joint=True), m.gate(m._dml_data.x[:, 0] > 0).summary, m.fit().summary]"
    script = f"import pickle, sys; m = pickle.load(sys.stdin.buffer); pickle.dump({code}, sys.stdout.buffer)"
    output = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(elaborate), capture_output=True, check=True
    )
    for there, here in zip(pickle.loads(output.stdout), eval(code, {"m": copy.deepcopy(elaborate)}), strict=True):
        pd.testing.assert_frame_equal(there, here)


def test_results_pickle_too(pce):
    spline, new = pce.cate("bs(a, df=4)"), pd.DataFrame({"a": [0.0]})
    assert_same(pickle.loads(pickle.dumps(spline)).predict(new), spline.predict(new))
    grid = pce.sensitivity(MeanDifference, delta1=[-9, 0])
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(grid)).tipping_points(), grid.tipping_points())


def test_a_pickle_names_no_module_but_the_one_that_cannot_move(elaborate):
    results = (
        elaborate.cate("a"),
        elaborate.sensitivity(MeanDifference, delta1=[0, 1]),
        elaborate.test_exclusion_restriction(),
    )
    stored = pickle.dumps(
        [elaborate, elaborate.framework, *results, fit(draw(800, 0), "gam", "glm", "auto").fit(store_models=True)], 2
    )
    names = {name for opcode, name, _ in pickletools.genops(stored) if opcode.name == "GLOBAL"}
    assert {name for name in names if "doubleml_pce" in name} == {"doubleml_pce._stored restore"}


def test_a_later_format_is_refused(pce, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_stored, "FORMAT", 99)
        stored = pickle.dumps(pce)
    with pytest.raises(ValueError, match="stored in format 99"):
        pickle.loads(stored)
