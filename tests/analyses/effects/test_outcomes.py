"""Further outcomes and ratio metrics."""

import numpy as np
import pytest
from messages import refused, warned
from simulation import assert_rate, covered, draw, fit, members

from doubleml_pce import MeanDifference, PCEScore, RefusalError

X = {"x_cols": ["a", "b"]}


def with_metrics(frame, seed=0):
    rng = np.random.default_rng(seed)
    views = rng.poisson(4 + 2 * frame["s"])
    return frame.assign(views=views, bought=1 * (frame["y"] > 1), site=rng.integers(60, size=len(frame)))


def assert_separate(found, frame, name, *learners, **options):
    alone = fit(frame.assign(y=frame[name]), *learners, **X, **options)
    if "auto" not in learners:
        np.testing.assert_allclose(found.summary.loc[name], alone.summary, rtol=1e-9)
        return
    # A separate fit would undersmooth the weights along what its own outcome shows.
    assert (np.abs(found[name].coef - alone.coef) < 0.5 * alone.se).all()
    np.testing.assert_allclose(found[name].se, alone.se, rtol=0.1)


@pytest.mark.parametrize("learners", [("glm",) * 3, ("auto",) * 3])
@pytest.mark.parametrize("options", [{}, {"cluster_cols": "site", "weights_col": "w", "n_rep": 2}], ids=str)
def test_each_row_is_a_separate_fit(df, learners, options):
    frame = with_metrics(df).assign(w=np.random.default_rng(1).uniform(0.5, 2, len(df)))
    found = fit(frame, *learners, **X, **options).outcomes(["views", "bought", "y"])
    for name in ("views", "bought", "y"):
        assert_separate(found, frame, name, *learners, **options)


@pytest.mark.parametrize("gaps_in_y", [False, True])
def test_under_attrition_each_has_its_own_gaps(df, gaps_in_y):
    frame = with_metrics(df)
    frame["views"] = frame["views"].mask(frame.index % 5 == 0)
    if gaps_in_y:
        frame["y"] = frame["y"].mask(frame.index % 7 == 0)
    options = {"attrition": "at_random", "ml_c": "glm", "n_folds": 1}
    found = fit(frame, **X, **options).outcomes(["views", "bought"])
    for name in ("views", "bought"):
        assert_separate(found, frame, name, **options)


def test_joint_inference_sees_the_correlation(df):
    found = fit(df.assign(twice=2 * df["y"]), **X).outcomes(["y", "twice"])
    assert found.contrast({("twice", "compliers"): 1, ("y", "compliers"): -2}).se[0] < 1e-10
    assert len(found.p_adjust()) == 6
    assert len(found.plot()[1]) == 2


@pytest.mark.slow
def test_coverage_of_a_ratio_metric():
    true = [(own["y1"] / (4 + 2 * own["s1"]) - own["y0"] / (4 + 2 * own["s0"])).mean() for own in members()]
    frames = (with_metrics(draw(1000, seed), seed) for seed in range(150))
    assert_rate([covered(fit(frame, **X, n_folds=1).outcomes([("y", "views")]), true) for frame in frames])


def test_a_denominator_near_zero_is_warned_of(df):
    frame = df.assign(noise=np.random.default_rng(5).normal(size=len(df)))
    with warned("small_denominator", naming="noise"):
        fit(frame, **X).outcomes([("y", "noise")])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["a"], "x_cols"),
        (["s"], "is s_col"),
        (["veiws"], "views"),
        (["views", "views"], "each only once"),
        ([("y", "views", "bought")], "is a pair"),
        (["gappy"], "'gappy' is missing or infinite in 1 row"),
    ],
)
def test_refusals(df, columns, message):
    frame = with_metrics(df).assign(gappy=df["y"].mask(df.index == 3))
    with pytest.raises(RefusalError, match=message):
        fit(frame, **X).outcomes(columns)


def test_another_outcome_model_is_refused(df):
    with refused("not_with_outcome_model"):
        fit(with_metrics(df), **X, score=PCEScore(MeanDifference(1))).outcomes(["views"])


def test_people_who_never_have_a_further_outcome_are_refused():
    frame = draw(3000, 0)
    at_random = np.random.default_rng(0).random(len(frame)) < 0.8
    frame = frame.assign(pay=frame["y"].where(frame["a"] < 0.3), hours=frame["y"].where(at_random))
    pce = fit(frame, x_cols=["a", "b"], attrition="at_random", ml_c="glm")
    with refused("extrapolation", naming="pay"):
        pce.outcomes(["pay"])
    assert pce.outcomes(["hours"]).notes == ()
