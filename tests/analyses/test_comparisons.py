"""Several arms: the shared control, known probabilities, the layout of results, and refusals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from doubleml.utils import PSProcessorConfig
from messages import refused
from simulation import assert_rate, assert_same, covered, external, fit, model
from sklearn.dummy import DummyRegressor
from study import Study, effect

from doubleml_pce import DoubleMLPCE, MeanDifference, PCEWarning
from doubleml_pce.datasets import make_pce_arms

ARMS = ["usual care", "leaflet", "coaching"]
TRUTH = np.array([2, 0, 0, 3, 1, 1])


def trial(n=3000, seed=0):
    return make_pce_arms(n, random_state=seed, return_type="DataFrame").rename(
        columns={"score": "y", "arm": "z", "took": "s"}
    )


@pytest.fixture(scope="module")
def arms():
    return fit(trial(), arms=ARMS, n_rep=2)


@pytest.mark.filterwarnings("ignore:(Poor overlap|Overfitted)")
@pytest.mark.parametrize("wrong", ["ml_m", "ml_r", "ml_g"])
def test_any_two_models_suffice(wrong):
    study = Study("arms")
    pce = study.model().fit()
    given = external(pce, *(key for key in pce.predictions if key.startswith(wrong)))["z"]
    pce.fit(external_predictions={"z": {key: 0.7 * values for key, values in given.items()}})
    np.testing.assert_allclose(pce.coef, study.means(pce.strata, effect), atol=1e-7)


def test_the_control_is_shared(arms):
    shares = arms.shares.summary.xs("always_takers", level="stratum")
    np.testing.assert_allclose(shares.iloc[0], shares.iloc[1])
    gap = arms.effects().contrast({("coaching", "always_takers"): 1, ("leaflet", "always_takers"): -1})
    treated = arms.means.contrast({("coaching", "always_takers", 1): 1, ("leaflet", "always_takers", 1): -1})
    np.testing.assert_allclose([gap.all_coef, gap.all_se], [treated.all_coef, treated.all_se])
    assert gap.se[0] < 0.8 * np.hypot(*arms.se[[2, 5]])


def test_the_order_of_the_treatments_does_not_matter():
    first, second = (fit(trial(), arms=order, n_folds=1) for order in (ARMS, [ARMS[0], *ARMS[:0:-1]]))
    pd.testing.assert_frame_equal(first.summary, second.summary.reindex(first.summary.index))


@pytest.mark.slow
def test_contrasts_and_joint_intervals_cover():
    weights, runs = {("coaching", "compliers"): 1, ("leaflet", "compliers"): -1}, []
    for seed in range(100):
        effects = fit(trial(3000, seed), "glm", "randomized", "glm", arms=ARMS).effects()
        runs.append([*covered(effects.contrast(weights), 1), covered(effects, TRUTH, joint=True).all()])
    assert_rate(runs)


def test_known_probabilities():
    frame = trial()
    fractions = frame["z"].value_counts(normalize=True).to_dict()
    randomized = fit(frame, "glm", "randomized", "glm", arms=ARMS)
    assert_same(fit(frame, "glm", fractions, "glm", arms=ARMS), randomized)
    assert_same(
        fit(frame, "glm", {arm: np.full(len(frame), p) for arm, p in fractions.items()}, "glm", arms=ARMS), randomized
    )
    two = frame[frame["z"] != "leaflet"]
    assert_same(*(fit(two, "glm", m, "glm", arms=ARMS[::2]) for m in (0.48, {"usual care": 0.52, "coaching": 0.48})))


def test_each_comparison_has_its_own_design():
    frame = trial().assign(s=lambda t: t["s"] * t["z"].map(dict(zip(ARMS, [0, 2, 1], strict=True))))
    frame = pd.concat([frame, frame[frame["z"] == "usual care"].assign(z="placebo")], ignore_index=True)
    pce = fit(frame, arms=[*ARMS, "placebo"], s_levels=[0, 1, 2], n_folds=1)
    assert pce.strata == [
        ("leaflet", "0->2"),
        ("leaflet", "0->0"),
        ("coaching", "0->1"),
        ("coaching", "0->0"),
        ("placebo", "0->0"),
    ]
    np.testing.assert_allclose([pce.coef[-1], pce.shares.coef[-1]], [0, 1], atol=1e-8)
    with pytest.raises(ValueError, match="0->1 with z=leaflet cannot be estimated"):
        model(frame, arms=[*ARMS, "placebo"], s_levels=[0, 1, 2], strata=["0->1"])


def test_every_result_has_the_comparison_first(arms):
    grid = arms.sensitivity(MeanDifference, delta1=[-9, 0, 9])
    tables = [
        arms.summary,
        arms.confint(),
        arms.profile(),
        arms.diagnostics(),
        arms.principal_scores.T,
        grid.tipping_points(),
    ]
    tables += [arms.bounds().summary, arms.compare_estimators(10), arms.late().summary, arms.cate("age").summary]
    for table in tables:
        assert table.index.names[0] == "comparison" and len(table.loc["leaflet"]) == len(table.loc["coaching"])
    assert grid.table.columns[0] == "comparison"
    assert list(arms.robust_confset()) == list(arms.test_exclusion_restriction()) == ARMS[1:]
    copies = pickle.loads(pickle.dumps((arms, grid)))
    assert (str(copies[0]), repr(copies[1])) == (str(arms), repr(grid)) and "coaching" in arms._repr_html_()


def test_plots_show_every_comparison(arms):
    ticks = [label.get_text() for label in arms.plot_effects()[1].get_yticklabels()]
    assert ticks[0] == "leaflet: compliers" and len(ticks) == 6
    curves = [arms.quantiles([0.4, 0.6]), arms.cate("age"), arms.sensitivity(MeanDifference, delta1=[0, 1])]
    curves += [arms.sensitivity(MeanDifference, delta1=[0, 1], delta0=[0, 1])]
    for result in curves:
        assert [ax.get_title() for ax in result.plot()[1]] == ticks
    for _, ax in (arms.means.plot(), arms.bounds().plot()):
        assert [label.get_text() for label in ax.get_yticklabels()] == ticks
    assert len(arms.plot_overlap()[1]) == 2 and len(arms.plot_balance()[1].get_yticklabels()) == 3
    assert len(arms.plot_estimators()[1].get_legend().get_texts()) == 6


def test_warnings_name_their_comparison():
    frame = trial()
    frame["s"] = frame["s"].where(frame["z"] != "leaflet", np.random.default_rng(1).binomial(1, 0.23, len(frame)))
    with pytest.warns(PCEWarning) as caught:
        pce = fit(frame, arms=ARMS)
    assert [str(w.message) for w in caught] == list(pce.effects().notes) and len(caught) == 1
    assert str(caught[0].message).startswith("Small stratum: for z=leaflet, the share")
    with refused("copy", naming="leaflet"):
        model(frame.assign(leaflet=frame["z"] == "leaflet"), arms=ARMS)


def test_the_default_learner_and_the_audit():
    pce = DoubleMLPCE(make_pce_arms(random_state=0), n_folds=2, random_state=0).fit()
    assert np.all(np.abs(pce.coef - TRUTH) < 3 * pce.se)
    with pytest.warns(PCEWarning, match="Unreliable learner.*ml_g"):
        poor = model(
            trial().assign(y=lambda t: t["y"] + 9 * t["severity"]), DummyRegressor(), "glm", "glm", arms=ARMS
        ).fit()
    assert poor.learner_audit.index.equals(pce.summary.index)


@pytest.mark.parametrize(
    ("ml_m", "options", "message"),
    [
        ("glm", {"arms": None}, r"must be binary.*arms=\['coaching', 'leaflet', 'usual care'\], rearranged"),
        ("glm", {"arms": ARMS[:2]}, "'z' is 'coaching' in .* which arms="),
        ("glm", {"arms": [*ARMS, "placebo"]}, "arms lists 'placebo'"),
        (0.5, {}, "one probability of treatment.*is not enough"),
        ("auto", {"propensity_col": "p"}, "propensity_col, is not enough"),
        ("glm", {"ps_processor_config": PSProcessorConfig(calibration_method="isotonic")}, "calibration is for two"),
        (dict.fromkeys(ARMS, 0.4), {}, "must sum to 1, but sum to 1.2 in 300 rows"),
        (dict.fromkeys(ARMS[:2], 0.5), {}, "must have the keys"),
    ],
)
def test_refusals(ml_m, options, message):
    with pytest.raises(ValueError, match=message):
        model(trial(300).assign(p=0.5), "glm", ml_m, "glm", **{"arms": ARMS} | options)


def test_the_error_for_two_labels_shows_both_orders():
    with pytest.raises(ValueError, match=r"arms=\['coaching', 'usual care'\] or arms=\['usual care', 'coaching'\]"):
        model(trial(300).query("z != 'leaflet'"))
