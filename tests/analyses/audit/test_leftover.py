"""The estimate of the bias that the nuisances leave."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from messages import warned
from scipy.special import expit
from simulation import assert_same, draw, external, fit, model
from sklearn.dummy import DummyClassifier, DummyRegressor
from study import Study

from doubleml_pce import PCEWarning
from doubleml_pce.analyses.audit import leftover
from doubleml_pce.learners.auto import dense

pytestmark = pytest.mark.slow


def biases(pce):
    table = pce.diagnostics()["value"]
    return table["leftover bias"].to_numpy(), table["std err of that bias"].to_numpy()


def confounded(n, count, seed=0):
    """The covariates confound together. The compliers' effect is 1."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, count))
    frailty = x.sum(axis=1) / np.sqrt(count)
    z = rng.binomial(1, expit(0.8 * frailty))
    s = z * rng.binomial(1, 0.7, n)
    return pd.DataFrame(x).add_prefix("x").assign(z=z, s=s, y=s + frailty + rng.normal(size=n))


def unadjusted(frame, **options):
    """Fit without the covariates, and without any check."""
    return fit(frame, DummyRegressor(), DummyClassifier(), DummyClassifier(), strata="compliers", **options)


def estimated_bias(pce):
    return leftover.leftover_bias(pce._results.fit)["compliers"]


def checked_externally(pce, frame, **options):
    return model(frame, strata="compliers", **options).fit(external_predictions=external(pce))


@pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")
@pytest.mark.parametrize("clusters", [None, "g", ["g", "h"]])
@pytest.mark.parametrize("levels", [3, 40])
def test_it_is_the_sum_over_the_pairs_of_each_fold(clusters, levels):
    rng = np.random.default_rng(1)
    n = 200
    frame = confounded(n, 2).assign(g=rng.integers(30, size=n), h=rng.integers(30, size=n), w=rng.uniform(1, 3, n))
    frame["kind"] = [f"kind {level}" for level in rng.permutation(np.arange(n) % levels)]
    pce = unadjusted(frame, x_cols=["x0", "x1", "kind"], cluster_cols=clusters, weights_col="w")

    pi, p, control, treated = (pce.predictions[key][:, 0, 0] for key in ("ml_m", "ml_r1", "ml_g00", "ml_g11"))
    z, s, y = (frame[name].to_numpy() for name in "zsy")
    weights = frame["w"].to_numpy() / frame["w"].mean()
    delta = p + z * (s - p) / pi
    d0 = weights * (delta - p * (1 - z) / (1 - pi))
    d1 = weights * (delta - z * s / pi)
    r0 = weights * (1 - z) * (y - control) / (1 - pi)
    r1 = weights * z * s * (y - treated) / (pi * p)
    basis = pd.get_dummies(frame[["x0", "x1", "kind"]], dtype=float).to_numpy()
    kernel = n * basis @ np.linalg.pinv(basis)
    labels = frame[list(clusters or "")].to_numpy()
    expected = 0
    for _, test in pce.smpls[0]:
        pairs = [(i, j) for i, j in permutations(test, 2) if (labels[i] != labels[j]).all()]
        expected += len(test) / n * np.mean([kernel[i, j] * (d0[i] * r0[j] - d1[i] * r1[j]) for i, j in pairs])
    assert estimated_bias(pce).bias == pytest.approx(expected / np.mean(weights * delta), rel=1e-3)


@pytest.mark.parametrize(("n", "count"), [(2000, 3), (2000, 200), (2000, 600)])
def test_it_finds_and_removes_the_bias_of_predictions_that_ignore_the_confounders(n, count):
    frame = confounded(n, count)
    biased = unadjusted(frame)
    found = estimated_bias(biased)
    assert abs(found.bias - (biased.coef[0] - 1)) < 3 * np.hypot(found.error, biased.se[0])
    source = "Most of it comes from 'x" if count == 3 else "spread over many covariates"
    with pytest.warns(PCEWarning, match=f"Leftover confounding.*taken out.*compliers from 1.*{source}"):
        pce = checked_externally(biased, frame)
    assert abs(pce.coef[0] - 1) < 2.5 * pce.se[0]
    assert pce.gate(np.ones(n)).coef == pytest.approx(pce.coef)
    assert_same(model(frame, strata="compliers").fit(external_predictions=external(biased), audit=False), biased)


def test_it_names_a_factor_and_works_on_a_part_of_a_long_table(monkeypatch):
    monkeypatch.setattr(leftover, "MOST_ROWS", 3000)
    frame = confounded(9000, 1)
    frame = frame.assign(clinic=pd.qcut(frame["x0"], 60, labels=False).map("no. {}".format), x0=np.arange(9000) % 7)
    biased = unadjusted(frame)
    assert estimated_bias(biased).bias == pytest.approx(biased.coef[0] - 1, rel=0.3)
    with warned("leftover"):
        pce = checked_externally(biased, frame)
    assert abs(pce.coef[0] - 1) < 2.5 * pce.se[0]


@pytest.mark.parametrize("n_folds", [1, 5])
def test_external_predictions_that_miss_a_product_are_corrected_with_or_without_folds(n_folds):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(2000, 3)), columns=list("abc"))
    product = np.clip(frame["a"] * frame["b"], -2.5, 2.5)
    frame["z"] = rng.binomial(1, expit(0.8 * product))
    frame["s"] = frame["z"] * rng.binomial(1, 0.7, 2000)
    frame["y"] = frame["s"] + product + rng.normal(size=2000)
    linear = fit(frame, strata="compliers")
    assert linear.coef[0] - 1 > 5 * linear.se[0]
    with pytest.warns(PCEWarning, match="Leftover confounding.*curves or interactions"):
        pce = checked_externally(linear, frame, n_folds=n_folds)
    assert abs(pce.coef[0] - 1) < 2.5 * pce.se[0]


@pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")
@pytest.mark.parametrize("clusters", [None, "g"])
def test_its_error_is_its_spread_where_there_is_no_bias(clusters):
    statistics = []
    for seed in range(60):
        frame = confounded(600, 30, seed).assign(g=np.arange(600) // 5)
        covariates = [f"x{j}" for j in range(30)]
        frailty = frame[covariates].sum(axis=1).to_numpy() / np.sqrt(30)
        true = {"ml_m": expit(0.8 * frailty), "ml_r1": np.full(600, 0.7), "ml_g00": frailty, "ml_g11": frailty + 1}
        pce = model(frame, strata="compliers", x_cols=covariates, cluster_cols=clusters)
        bias, error = biases(pce.fit(external_predictions={"z": true}))
        statistics.append(leftover._DEPENDENCE * bias / error)
    assert abs(np.mean(statistics)) < 0.4
    assert 0.7 < np.std(statistics) < 1.3


def test_it_does_not_trust_auto(monkeypatch):
    monkeypatch.setattr(dense, "MOST_DIRECTIONS", 100)
    frame = confounded(2000, 200)
    with warned("leftover"):
        pce = model(frame, *["auto"] * 3, strata="compliers").fit()
    assert abs(pce.coef[0] - 1) < 2.5 * pce.se[0]


@pytest.mark.filterwarnings("ignore:Small stratum", "ignore:Code in the outcome", "ignore:Immortal time")
@pytest.mark.parametrize("design", ["truncation", "attrition", "censoring", "levels", "arms", "weights", "clusters"])
def test_it_runs_in_every_design_and_is_silent_for_right_models(design):
    pce = Study(design).model(n_folds=2, n_rep=2).fit()
    table = pce.diagnostics()["value"]
    bias = table.xs("leftover bias", level="check").to_numpy()
    assert len(bias) == len(pce.coef)
    assert (np.abs(bias) < pce.se).all()


def test_without_a_bias_it_changes_no_number_and_can_be_skipped():
    frame = draw(800, 0).assign(gaps=lambda d: d["a"].abs().where(d["b"] < 1), constant=1.0)
    checked = model(frame).fit()
    assert np.isfinite(biases(checked)).all()
    assert_same(checked, fit(frame))
    for pce in (fit(frame), model(frame, n_folds=1).fit(), model(frame, x_cols=[]).fit()):
        assert "leftover bias" not in pce.diagnostics().index.get_level_values("check")
