"""The chains against exact sums. A tree that is grown out on the whole population gives each conditional mean."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from sklearn.tree import DecisionTreeClassifier
from trials import VISITS, data_of, fit, long_table, paths

from doubleml_pce import Monotonicity, NonresponseShift, PCEScore, StrataOddsRatio
from doubleml_pce.analyses.effects.scales import effects
from doubleml_pce.designs.visits import chains

pytestmark = [pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning"), pytest.mark.xdist_group("visit sums")]

#: The arguments of the population, and those of the data.
DESIGNS = {
    "one value": ({"s": "one value"}, {}),
    "returns": ({"returns": True}, {}),
    "S of the second visit": ({"returns": True}, {"s_visit": 2}),
    "a skipped outcome": ({"skips": True}, {}),
    "death": ({"s": "death"}, {"s_absorbing": 0}),
    "the last survivors": ({"s": "death"}, {"s_absorbing": 0, "s_visit": 3}),
    "traced deaths": ({"s": "death", "traced": True}, {"s_absorbing": 0}),
}
PAIRS = {"compliers": (0, 1), "never_takers": (0, 0), "always_takers": (1, 1), "defiers": (1, 0)}


@pytest.fixture(autouse=True)
def every_path_counts(monkeypatch):
    """A row stands for many people here, so the rule for few leavers must not count rows."""
    monkeypatch.setattr(chains, "FEWEST_LEAVERS", 0)


class FullTree(DecisionTreeClassifier):
    """Takes a missing value as one more value. The trees of scikit-learn 1.7 do not grow out on missing ones."""

    def fit(self, X, y, sample_weight=None):
        return super().fit(np.nan_to_num(X, nan=-1), y, sample_weight)

    def predict_proba(self, X):
        return super().predict_proba(np.nan_to_num(X, nan=-1))


def exact_fit(table, settings, **model):
    tree = FullTree(random_state=0)
    return fit(data_of(table, weights_col="mass", **settings), tree, ml_m=tree, **model)


@cache
def fitted(design):
    population, settings = DESIGNS[design]
    return exact_fit(long_table(paths(**population)), settings)


def truth(design, index, independent=False, outcome=lambda found, t, m: found[f"y{t}"]):
    """Return the effects from the values that people would have shown had nobody left."""
    population, settings = DESIGNS[design]
    found = paths(**population)
    values = []
    for stratum, t in index:
        m = settings.get("s_visit", t)
        table = found.assign(s=found[f"s{m}"], total=found["mass"] * outcome(found, t, m))
        sums = table.groupby(["z", "s", "x"])[["mass", "total"]].sum()
        mu = sums["total"] / sums["mass"]
        q = sums["mass"] / sums["mass"].groupby(["z", "x"]).transform("sum")
        control, treated = PAIRS[stratum]
        if independent:
            share = q[0, control] * q[1, treated]
        else:
            share = {"compliers": q[1, 1] - q[0, 1], "never_takers": q[1, 0], "always_takers": q[0, 1]}[stratum]
        mass = share * found.groupby("x")["mass"].sum()
        values.append((mass * (mu[1, treated] - mu[0, control])).sum() / mass.sum())
    return values


@pytest.mark.parametrize("design", DESIGNS)
def test_the_effects_are_those_without_dropout(design):
    pce = fitted(design)
    assert len(pce.coef) == (3 if "s_absorbing" in DESIGNS[design][1] else 9)
    np.testing.assert_allclose(pce.coef, truth(design, pce.summary.index), atol=1e-12)
    independent = pce.under(StrataOddsRatio(1))
    np.testing.assert_allclose(independent.coef, truth(design, independent.index, independent=True), atol=1e-12)


@pytest.mark.parametrize("design", ["one value", "returns", "S of the second visit", "the last survivors"])
def test_a_shift_moves_all_whose_outcome_is_not_used(design):
    def shifted(found, t, m):
        is_used = found[f"has_y{t}"] * (found[f"has_s{m}"] if t >= m else 1)
        return found[f"y{t}"] + (1 - is_used) * np.where(found["z"], 0.1, -0.05)

    result = fitted(design).under(NonresponseShift(delta1=0.1, delta0=-0.05))
    np.testing.assert_allclose(result.coef, truth(design, result.index, outcome=shifted), atol=1e-12)


def moved(record, keys, step):
    """Return the effects after some predictions have been moved, by an amount that depends on the history."""
    changed = {key: values * (1 - step * (1.2 - values)) for key, values in record.predictions.items() if key in keys}
    return effects(replace(record, predictions=record.predictions | changed)).coef


@pytest.mark.parametrize(("design", "visit"), [("returns", 3), ("the last survivors", 2), ("S of the second visit", 3)])
def test_no_nuisance_has_a_slope(design, visit):
    record = fitted(design).at(visit)._fitted.fit
    record = replace(record, score=record.score.replace(NonresponseShift(0.1, -0.05)))
    keys = [key for key in record.predictions if key.startswith("ml_")]
    assert any("at step" in key for key in keys)
    for key in keys:
        np.testing.assert_allclose(moved(record, [key], 1e-5), moved(record, [key], -1e-5), atol=1e-12, err_msg=key)


@pytest.mark.parametrize("design", ["returns", "the last survivors"])
def test_each_claim_of_robustness(design):
    pce = fitted(design).at(2)
    record = pce._fitted.fit
    models = {"pi": "ml_m", "v": r"ml_c\d( |$)", "c": r"ml_c\d\d", "P": "ml_r", "M": "ml_g"}

    def with_wrong(*names):
        keys = record.predictions
        return moved(record, [key for key in keys for name in names if re.match(models[name], key)], 0.3)

    for wrong in (["M"], ["pi", "v", "c"], ["P", "c"]):
        np.testing.assert_allclose(with_wrong(*wrong), pce.coef, atol=1e-12)
    assert np.abs(with_wrong("M", "v", "c") - pce.coef).max() > 1e-4


def test_an_influence_value_is_the_derivative_in_a_persons_mass():
    population, settings = DESIGNS["the last survivors"]
    table = long_table(paths(**population))
    pce = fitted("the last survivors")
    direction = np.random.default_rng(0).normal(size=table["id"].max() + 1)
    mass = table["mass"] * (1 + 1e-6 * direction[table["id"]])
    slopes = (exact_fit(table.assign(mass=mass), settings).coef - pce.coef) / 1e-6
    influence = -pce.effects().framework.scaled_psi[:, :, 0]
    np.testing.assert_allclose(direction @ influence / len(direction), slopes, atol=1e-6)
    assert np.abs(slopes).min() > 1e-3


def test_the_other_direction_and_the_other_final_value():
    table = long_table(paths(s="death", traced=False))
    # With outcomes where S is 0, the living are the never-takers.
    score = PCEScore(Monotonicity("decreasing"))
    flipped = table.assign(s=1 - table["s"], y=table["y"].mask(table["s"] == 0, table["x"]))
    pce = exact_fit(flipped, {"s_absorbing": 1}, score=score, strata=["never_takers"], normalize_ipw=True)
    np.testing.assert_allclose(pce.coef, fitted("death").coef, atol=1e-12)


@pytest.mark.parametrize("design", ["returns", "the last survivors"])
def test_another_function_of_the_outcome_gets_a_chain_of_its_own(design):
    for visit in VISITS[1:]:
        pce = fitted(design).at(visit)
        np.testing.assert_allclose(pce.transformed(lambda y: 1 - y).coef, -pce.coef, atol=1e-12)
        np.testing.assert_allclose(pce.transformed(lambda y: 1 - y).se, pce.se, atol=1e-12)
    np.testing.assert_allclose(pce.distribution([0.5]).coef, -pce.coef, atol=1e-12)
