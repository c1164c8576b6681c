"""Many levels, groups and thresholds give what a few at a time give. Too many are refused at once."""

import pickle

import numpy as np
import pandas as pd
import pytest
from messages import refused
from simulation import draw, fit, model
from sklearn.linear_model import LinearRegression

from doubleml_pce import DoubleMLPCEData, MeanDifference
from doubleml_pce.analyses.curves import indicators

pytestmark = pytest.mark.filterwarnings("ignore:(Small stratum|One or two clusters)")


@pytest.fixture(scope="module", params=[None, "g"])
def pce(request):
    rng, frame = np.random.default_rng(1), draw(6000, 0, clusters={"g": 900})
    frame = frame.assign(firm=[f"f{j}" for j in rng.integers(250, size=6000)], w=rng.exponential(size=6000))
    frame = frame.assign(first=1.0 * (frame["firm"] == "f0"))
    return fit(
        frame, x_cols=["a", "b", "firm", "first"], weights_col="w", cluster_cols=request.param, n_rep=2, n_folds=1
    )


def test_a_level_is_described_as_its_indicator_is(pce):
    for table in (pce.profile(), pce.balance()):
        level, indicator = (table.xs(name, level="covariate") for name in ("firm = f0", "first"))
        pd.testing.assert_frame_equal(level, indicator, rtol=1e-7)


def test_many_groups_are_estimated_as_few_are(pce):
    firm = pce._dml_data.data["firm"]
    many, few = pce.gate("firm"), pce.gate(firm.where(firm.isin(["f0", "f1"]), "others"))
    shared = few.index.drop("others", level="group")
    pd.testing.assert_frame_equal(many.summary.loc[shared], few.summary.loc[shared])
    weights = {("compliers", "f0"): 1, ("never_takers", "f0"): -1, ("compliers", "f1"): 2}
    pd.testing.assert_frame_equal(many.contrast(weights).summary, few.contrast(weights).summary)
    joint = pickle.loads(pickle.dumps(many)).bootstrap(n_rep_boot=200).confint(joint=True)
    widths = np.diff(many.confint())
    assert np.all(np.where(np.isinf(widths), np.isinf(np.diff(joint)), np.diff(joint) > widths))
    assert len(many.notes[-1]) < 2000


@pytest.mark.slow
def test_many_thresholds_share_their_fits(monkeypatch):
    pce, calls, fitted = fit(draw(3000, 0), "auto", "glm", "glm"), [], indicators.Indicators._fitted
    monkeypatch.setattr(indicators.Indicators, "_fitted", lambda *args: calls.append(1) or fitted(*args))
    points, levels = np.linspace(-3, 6, 91), np.linspace(0.05, 0.95, 19)
    curves, quantiles = pce.distribution(points), pce.quantiles(levels)
    assert len(calls) == 18
    for many, few in ((curves, pce.distribution(points[[25, 40, 55]])), (quantiles, pce.quantiles(levels[[6]]))):
        same = many.summary.loc[few.index]
        assert np.all(np.abs(same["coef"] - few.coef) < 0.6 * few.se) and np.all(same["std err"] < 1.2 * few.se)


@pytest.mark.parametrize(
    "call",
    [
        lambda pce: pce.distribution(range(10**9)),
        lambda pce: pce.quantiles(np.linspace(0.1, 0.9, 10**5)),
        lambda pce: pce.sensitivity(MeanDifference, delta1=np.arange(10**5)),
        lambda pce: pce.sensitivity(MeanDifference, delta1=np.arange(10**4), delta0=np.arange(10**4)),
        lambda pce: pce.bootstrap(n_rep_boot=10**9),
        lambda pce: pce.compare_estimators(10**9),
        lambda pce: model(draw(100, 0).assign(e=1, y=lambda t: t["y"].abs()), event_col="e", horizon=1, n_bins=10**6),
        lambda pce: DoubleMLPCEData(pd.DataFrame(np.zeros((2, 100_010))), 0, 1, 2),
        lambda pce: model(
            draw(44_000, 0).assign(
                u=lambda t: (t.index % 21_000).map("u{}".format), v=lambda t: (t.index // 2).map("v{}".format)
            )
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:Identifier")
def test_limits(card, call):
    with refused("over_limit"):
        call(card)


class Interrupted(LinearRegression):
    stop = False

    def fit(self, X, y):
        if Interrupted.stop:
            raise KeyboardInterrupt
        return super().fit(X, y)


def test_an_interrupted_fit_leaves_the_results(df, monkeypatch):
    pce = fit(df, Interrupted(), "glm", "glm").sensitivity_analysis()
    before = str(pce), pce.sensitivity_summary
    monkeypatch.setattr(Interrupted, "stop", True)
    with pytest.raises(KeyboardInterrupt):
        pce.fit()
    assert (str(pce), pce.sensitivity_summary) == before
