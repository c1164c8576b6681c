"""Several factors in one result, the tests of equal effects, scales, segments and the forest plot."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from messages import refused, warned
from scipy.stats import chi2, f
from simulation import assert_same, draw, fit
from study import Study

from doubleml_pce import ExclusionRestriction, PCEScore

X = {"x_cols": ["a", "b"]}
FACTORS = ["sex", "band", "smokes"]


def with_factors(frame):
    rng = np.random.default_rng(0)
    n = len(frame)
    views = rng.poisson(5 + frame["s"])
    return frame.assign(
        sex=rng.choice(["f", "m"], n),
        band=pd.qcut(frame["b"], 3, labels=False),
        smokes=rng.random(n) < 0.5,
        views=views,
        clicks=rng.binomial(views, 0.3 + 0.1 * frame["z"]),
    )


@pytest.fixture(scope="module")
def frame():
    return with_factors(draw(3000, 0, binary=True, first_stage=3.0))


@pytest.fixture(scope="module")
def trial(frame):
    return fit(frame, **X, strata=["compliers", "always_takers"])


def test_a_list_gives_each_factors_groups(trial):
    found = trial.gate(FACTORS)
    assert found.index.names == ["stratum", "factor", "group"]
    assert [str(label[2]) for label in found["compliers"].index] == ["f", "m", "0", "1", "2", "0", "1"]
    for factor in FACTORS:
        np.testing.assert_allclose(found[factor].summary, trial.gate(factor).summary, atol=1e-12)
    assert "equal effects" in str(found)
    assert "equal effects" in found._repr_html_()
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_a_factor_may_be_a_named_series(frame, trial):
    assert_same(trial.gate(["sex", frame["band"][::-1].rename("age")])["age"], trial.gate("band"))
    with refused("wrong_type"):
        trial.gate(["sex", frame["band"].to_numpy()])
    with refused("not_baseline", naming="s"):
        trial.gate([frame["s"]])


def test_a_list_of_labels_is_no_list_of_factors(frame, trial):
    assert_same(trial.gate(list(frame["sex"].map({"f": "a", "m": "b"}))), trial.gate("sex"))


@pytest.mark.parametrize(
    ("groups", "code"),
    [([], "column_count"), (["sex", "sex"], "named_twice"), (["sx"], "unknown_column"), (["sex", "s"], "not_baseline")],
)
def test_bad_lists(trial, groups, code):
    with refused(code):
        trial.gate(groups)


def wald_statistic(effects):
    """Test the differences from the first group, by their covariance."""
    psi = effects.framework.scaled_psi[:, :, 0]
    differences = np.c_[-np.ones(len(effects) - 1), np.eye(len(effects) - 1)]
    gaps = differences @ effects.framework.thetas
    return gaps @ np.linalg.solve(differences @ (psi.T @ psi / len(psi) ** 2) @ differences.T, gaps)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_independent_groups_get_walds_test(frame, scale):
    found = fit(frame.assign(y=frame["views"] + frame["z"] * frame["band"] / 4), **X).gate(FACTORS, scale)
    for (stratum, factor), test in found.test_equality().iterrows():
        effects = found[(stratum, factor)]
        assert test["statistic"] == pytest.approx(wald_statistic(effects), rel=1e-6)
        assert test["pvalue"] == pytest.approx(chi2.sf(test["statistic"], len(effects) - 1))


def test_groups_that_share_clusters_get_hotellings_test():
    pce = fit(with_factors(draw(3000, 0, clusters={"g": 40})), **X, cluster_cols="g", strata=["always_takers"])
    found = pce.gate("band")
    freedom = found.df.min()
    expected = f.sf(wald_statistic(found) * (freedom - 1) / (2 * freedom), 2, freedom - 1)
    assert found.test_equality()["pvalue"].item() == pytest.approx(expected, rel=1e-5)


def test_groups_that_repeat_another_get_bonferronis_test(frame):
    pce = fit(frame.assign(y=frame["views"] + frame["z"] * frame["smokes"]), **X, strata=["always_takers"])
    found = pce.gate(pd.DataFrame({"yes": frame["smokes"], "no": ~frame["smokes"], "again": frame["smokes"]}))
    statistic = abs(found.coef[0] - found.coef[1]) / found.se[:2].sum()
    assert found.test_equality()["pvalue"].item() == pytest.approx(3 * chi2.sf(statistic**2, 1), rel=1e-3)


def test_a_group_without_events_does_not_pass_for_precise():
    # Against 6 events in 500 treated rows, none in 50 is no surprise. Wald's statistic would be 6.
    table = pd.DataFrame({"z": [0, 1] * 550, "small": np.arange(1100) >= 1000, "y": 0})
    table.loc[1:11:2, "y"] = 1
    found = fit(table.assign(s=table["z"]), "glm", 0.5, "glm", x_cols=[], n_folds=1).gate("small")
    assert wald_statistic(found) > 5
    assert found.test_equality()["pvalue"].item() > 0.5


def test_assumed_effects_have_no_test(frame):
    found = fit(frame.assign(y=frame["views"]), **X, score=PCEScore(ExclusionRestriction())).gate(["sex"], "ratio")
    assert list(found.test_equality()["df"]) == [1, 0, 0]
    assert list(found.test_equality()["pvalue"].isna()) == [False, True, True]
    np.testing.assert_array_equal(found["never_takers"].confint(), 1)
    assert "1.00 (1.00 to 1.00)" in texts(found.plot()[0])


@pytest.mark.parametrize("scale", ["ratio", "odds_ratio"])
@pytest.mark.parametrize("rare", [False, True])
def test_one_group_of_everyone_is_the_overall_effect(frame, scale, rare):
    y = frame["y"] * (np.arange(len(frame)) % 40 == 0) if rare else frame["y"]
    pce = fit(frame.assign(y=y), x_cols=[], n_rep=2, strata=["compliers"])
    assert pce.effects(scale)._replaced().item() == rare
    np.testing.assert_allclose(pce.gate(np.ones(len(frame)), scale).summary, pce.effects(scale).summary, rtol=1e-6)


@pytest.mark.parametrize("scale", ["difference", "ratio", "odds_ratio"])
def test_a_ratio_metric_by_segment_is_that_of_each_segments_table(frame, scale):
    def plain(table):
        return fit(table.assign(s=table["z"]), "glm", 0.5, "glm", x_cols=["sex"], n_folds=1)

    found = plain(frame).outcomes([("clicks", "views")], scale, groups="sex")
    assert found.index.names == ["outcome", "stratum", "group"]
    for position, (_, table) in enumerate(frame.groupby("sex")):
        rates, variances = [], []
        for _, arm in table.groupby("z"):
            rates.append(arm["clicks"].sum() / arm["views"].sum())
            variances.append(((arm["clicks"] - rates[-1] * arm["views"]) ** 2).sum() / arm["views"].sum() ** 2)
        p = np.array(rates)
        links = {
            "difference": (p, 1),
            "ratio": (np.log(p), 1 / p),
            "odds_ratio": (np.log(p / (1 - p)), 1 / p / (1 - p)),
        }
        values, slopes = links[scale]
        assert found.framework.thetas[position] == pytest.approx(values[1] - values[0])
        # The score divides by the known chance of one half, and not by the arm's frequency.
        assert found.se[position] == pytest.approx(np.sqrt(np.sum(np.square(slopes) * variances)), rel=0.02)


def test_outcomes_by_segment_are_those_of_gate(frame, trial):
    found = trial.outcomes(["views", "y"], scale="ratio", groups=FACTORS)
    alone = fit(frame.assign(y=frame["views"]), **X, strata=trial.strata)
    for name, pce in (("views", alone), ("y", trial)):
        np.testing.assert_allclose(found[name].summary, pce.gate(FACTORS, "ratio").summary, rtol=1e-7)
        np.testing.assert_allclose(found.test_equality().loc[name], pce.gate(FACTORS, "ratio").test_equality(), 1e-5)
    assert_same(trial.outcomes("views", "ratio"), alone.effects("ratio"))
    assert len(found.plot()[1]) == 4
    assert [ax.get_xscale() for ax in trial.outcomes(["views", "y"], "ratio", "sex").plot()[1]] == ["log", "log"]


def test_what_a_scale_or_a_segment_does_not_allow(frame, trial):
    with refused("bad_argument"):
        trial.gate("sex", "lift")
    with refused("bad_argument"):
        trial.outcomes("views", "lift")
    with refused("outcome_range", naming="views"):
        trial.outcomes("views", "odds_ratio")
    with refused("outcome_range", naming=["views", "clicks"]):
        trial.outcomes([("views", "clicks")], "odds_ratio")
    with refused("not_baseline", naming="views"):
        trial.outcomes([("clicks", "views")], groups="views")
    with refused("mean_range") as caught:
        fit(frame.assign(y=frame["views"] - 8 * frame["smokes"]), **X).gate(["smokes"], "ratio")
    assert "smokes = True" in str(caught.value)


def test_a_segment_whose_denominator_is_near_zero_is_warned_of(frame):
    pce = fit(frame.assign(net=frame["views"] - 5 * frame["smokes"]), **X, strata=["never_takers"])
    with warned("small_denominator", naming="net"):
        found = pce.outcomes([("clicks", "net")], groups="smokes")
    assert list(np.isinf(found.confint()).any(axis=1)) == [False, True]


def texts(fig):
    return [text.get_text().strip() for text in fig.findobj(Text) if text.get_visible() and text.get_text()]


def test_the_forest_plot_prints_what_the_result_holds(frame, trial):
    found = trial.gate(FACTORS, "ratio")["compliers"]
    fig, ax = found.plot()
    shown = texts(fig)
    assert ax.get_xscale() == "log"
    names = [label.get_text().strip() for label in ax.get_yticklabels()]
    assert names == ["Overall", "sex", "f", "m", "band", "0", "1", "2", "smokes", "0", "1"]
    assert {"3,000", f"{(frame['sex'] == 'f').sum():,}"} <= set(shown)
    for effects in (found, trial.effects("ratio")["compliers"]):
        for coef, (low, high) in zip(effects.coef, effects.confint().to_numpy(), strict=True):
            assert f"{coef:.2f} ({low:.2f} to {high:.2f})" in shown
    assert f"{found.test_equality()['pvalue'].max():.2f}" in shown


@pytest.mark.slow
def test_no_text_of_a_forest_plot_is_cut_off_or_covered(frame):
    name = r"Income of the $household$ in the year before the trial, as reported \by the_patient"
    labels = np.where(frame["a"] > 2.6, "_rare", np.where(frame["smokes"], "A long label, with $x^ in it " * 3, "low"))
    with warned("small_stratum"):
        found = fit(frame.assign(**{name: labels}), **X).gate([name, "sex"])
    fig, axes = found.plot()
    fig.canvas.draw()
    boxes = [text.get_window_extent() for ax in axes for text in (*ax.texts, *ax.get_yticklabels())]
    assert all(fig.bbox.contains(*box.min) and fig.bbox.contains(*box.max) for box in boxes)
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert any("∞)†" in text for text in texts(fig))


def test_a_forest_plot_with_arms_and_on_given_axes():
    found = Study("arms").model(strata=["compliers"]).fit().gate(["x"])
    assert found.test_equality().index.names == ["comparison", "stratum", "factor"]
    fig, axes = plt.subplots(2)
    assert found.plot(ax=axes)[0] is fig
    assert "2: compliers" in texts(fig)
    with refused("bad_argument"):
        found.plot(ax=axes[0])
