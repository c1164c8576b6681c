"""Standard errors that allow for the fitting of the working models."""

import numpy as np
import pytest
from doubleml.utils import PSProcessorConfig
from messages import refused
from scipy.special import expit
from simulation import assert_rate, covered, draw, external, fit, model, one_sided, truncated, truth

from doubleml_pce import MeanDifference, PCEScore, RefusalError, StrataOddsRatio


def test_card(card):
    np.testing.assert_allclose(card.sandwich().coef, card.coef)
    np.testing.assert_allclose(card.sandwich().se, [0.056917, 0.025734, 0.026236], atol=1e-6)
    np.testing.assert_allclose(card.sandwich(leverage=False).se, [0.056443, 0.024941, 0.025741], atol=1e-6)


def test_only_a_parametric_fit_names_the_method(card, pce):
    assert "sandwich()" in str(card)
    assert "sandwich()" not in str(pce)


def with_gaps(frame):
    s = frame["s"].mask(frame.index % 9 == 0)
    return frame.assign(s=s, y=frame["y"].mask(s.isna() | (frame.index % 5 == 0)))


def with_text(frame):
    return frame.assign(town=np.array(list("pqr"))[frame.index % 3], b=frame["b"].mask(frame.index % 8 == 0))


DESIGNS = {
    "plain": (None, {}),
    "one-sided": (one_sided, {}),
    "truncation": (truncated, {}),
    "binary": (lambda frame: frame.assign(y=1 * (frame["y"] > 1)), {}),
    "text and gaps in X": (with_text, {}),
    "attrition": (with_gaps, {"attrition": "at_random", "ml_c": "glm"}),
    "levels": (lambda frame: frame.assign(s=frame["s"] * (1 + frame.index % 2)), {"s_levels": [0, 1, 2]}),
    "arms": (lambda frame: frame.assign(z=frame["z"] * (1 + frame.index % 2)), {"arms": [0, 1, 2]}),
    "union": (None, {"strata": ["*->1"]}),
    "s_arm": (None, {"s_arm": 0}),
    "assumptions": (None, {"score": PCEScore(StrataOddsRatio(2), MeanDifference(0.3, -0.2))}),
    "balanced": (None, {"balance_ipw": True}),
    "balanced arms": (
        lambda frame: frame.assign(z=frame["z"] * (1 + frame.index % 2)),
        {"arms": [0, 1, 2], "balance_ipw": True},
    ),
}


@pytest.mark.filterwarnings("ignore:Small stratum")
@pytest.mark.parametrize("ml_m", ["glm", "randomized"])
@pytest.mark.parametrize("design", DESIGNS)
def test_the_influence_values_are_the_slopes_of_the_refitted_estimates(df, design, ml_m):
    change, options = DESIGNS[design]
    rng = np.random.default_rng(0)
    frame = df.assign(y=df["y"] + df["a"] ** 2)
    frame = change(frame) if change else frame
    weights = rng.uniform(0.5, 1.5, len(df))
    direction = rng.normal(size=len(df))

    def refitted(step):
        weighted = frame.assign(w=weights * (1 + step * direction))
        return fit(weighted, "glm", ml_m, "glm", weights_col="w", n_folds=1, **options)

    middle, up, down = map(refitted, (0, 1e-4, -1e-4))
    for what, estimates in {"effects": lambda pce: pce, "shares": lambda pce: pce.shares}.items():
        influence = middle.sandwich(what, leverage=False)._influence.values[0]
        slopes = (estimates(up).coef - estimates(down).coef) / 2e-4
        np.testing.assert_allclose(influence @ direction / len(df), slopes, atol=2e-6)
    np.testing.assert_allclose(middle.sandwich("means").coef, middle.means.coef)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")
@pytest.mark.parametrize("clusters", [{"g": 25}, {"g": 30, "h": 30}], ids=str)
def test_coverage_with_few_clusters_or_two_variables(clusters):
    frames = (draw(600, seed, clusters=clusters) for seed in range(150))
    fits = (fit(frame, cluster_cols=list(clusters), n_folds=1) for frame in frames)
    assert_rate([covered(pce.sandwich(), truth()) for pce in fits])


def test_separation_gives_finite_errors(df):
    frame = df.assign(marker=1 * ((df["z"] == 1) & (df["s"] == 1) & (expit(df["b"]) > 0.7)))
    pce = fit(frame, n_folds=1, accept="extrapolation")
    np.testing.assert_allclose(pce.sandwich().se, pce.se, rtol=0.5)


@pytest.mark.filterwarnings("ignore:No cross-fitting")
@pytest.mark.parametrize(
    ("learners", "options", "argument"),
    [
        ((), {"n_folds": 2}, "n_folds"),
        (("gam", "glm", "glm"), {}, "ml_g"),
        ((), {"normalize_ipw": True}, "normalize_ipw"),
        ((), {"ps_processor_config": PSProcessorConfig(calibration_method="isotonic")}, "calibration_method"),
    ],
)
def test_refusals_name_the_argument(df, learners, options, argument):
    with pytest.raises(RefusalError, match=f"{argument}.*refit bootstrap"):
        fit(df, *learners, **{"n_folds": 1} | options).sandwich()


def test_other_refusals(df):
    pce = fit(df, n_folds=1)
    with refused("bad_argument"):
        pce.sandwich("ratios")
    with refused("not_parametric"):
        model(df, n_folds=1).fit(external_predictions=external(pce, "ml_m")).sandwich()
