"""Following a remedy removes the message, and gives the estimates of the table that was meant."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from advice import follow, lines, refusal
from simulation import assert_same, fit, model, one_sided, truncated

from doubleml_pce import DefierRatio, Monotonicity, PCEScore, StrataOddsRatio

AT_RANDOM = {"attrition": "at_random"}


def assert_mended(frame, right, code, after="", **options):
    assert_same(fit(follow(frame, code, "s", after, **options), **options), fit(right, **options))


def dropout(frame, share=0.3):
    """Return the table without S and Y in a random part of the rows."""
    stayed = np.random.default_rng(1).random(len(frame)) > share
    return frame.assign(s=frame["s"].where(stayed), y=frame["y"].where(stayed))


def doses(frame):
    return frame.assign(s=frame["s"] * (1 + frame.index % 2))


def model_refusal(frame, **options):
    with pytest.raises(ValueError) as caught:
        model(frame, **options)
    return str(caught.value)


@pytest.mark.parametrize("design", [lambda frame: frame, one_sided], ids=["two-sided", "one-sided"])
def test_dropout_from_both_arms_is_attrition(df, design):
    frame = dropout(design(df))
    message = refusal(frame, "missing_values", "s")
    assert "with z=0 and" in message
    assert 'pass attrition="at_random"' in message
    assert lines(message) == []
    found = fit(frame, ml_c="glm", **AT_RANDOM)
    assert np.all(np.abs(found.coef - fit(design(df)).coef) < 2 * found.se)


def test_dropout_among_controls_who_can_take_part_is_not_filled(df):
    frame = df.assign(s=dropout(df)["s"].where(df["z"] == 0, df["s"]))
    assert lines(refusal(frame, "missing_values", "s")) == []


@pytest.mark.parametrize(("options", "code"), [({}, "missing_values"), (AT_RANDOM, "never_seen")])
def test_blank_controls_are_filled_and_dropouts_are_not(df, options, code):
    right = one_sided(df).mask(df["z"] == 1, dropout(df))
    mended = follow(right.assign(s=right["s"].where(df["z"] == 1)), code, "s", **options)
    pd.testing.assert_frame_equal(mended, right, check_dtype=False)


def test_blank_controls_get_the_lowest_listed_level(df):
    right = doses(one_sided(df))
    right["s"] = right["s"].map({0: "none", 1: "some", 2: "full"})
    frame = right.assign(s=right["s"].mask(df["z"] == 0))
    assert_mended(frame, right, "never_seen", s_levels=["none", "some", "full"], **AT_RANDOM)


def test_a_tick_or_a_blank_is_not_attrition(df):
    assert_mended(df.assign(s=df["s"].where(df["s"] == 1)), df, "constant", **AT_RANDOM)


@pytest.mark.parametrize(
    ("spoil", "code", "after"),
    [
        (lambda t: t.assign(s=t["s"].map({0: "Stayed away", 1: "Came"})), "not_binary", "If it is 'Came'"),
        (lambda t: t.assign(s=t["s"] + 1), "not_binary", "If it is 2"),
        (doses, "not_binary", "all but 0"),
        (lambda t: t.assign(s=1 - t["s"]), "reversed_survival", "if it means death"),
    ],
    ids=["words", "1 and 2", "doses", "death"],
)
def test_recoding_s_keeps_its_gaps(df, spoil, code, after):
    right = dropout(truncated(df))
    assert_mended(spoil(right), right, code, after, **AT_RANDOM)


@pytest.mark.parametrize("values", [[0, 1, 2], [1, 2, 3], [-1, 0, 1], [7, 8, 9], ["A", "B", "C"]], ids=str)
def test_three_arms_are_listed_before_any_recoding(df, values):
    right = df.assign(z=df["z"] * (1 + df.index % 2))
    frame = right.assign(z=np.take(values, right["z"]))
    before_any_line = refusal(frame, "not_binary", "z").partition("`")[0]
    assert "ecode" not in before_any_line.partition("arms=")[0]
    arms = ast.literal_eval(re.search(r"arms=(\[.*?\])", before_any_line)[1])
    assert_same(fit(frame, arms=arms), fit(right, arms=[0, 1, 2]))


@pytest.mark.parametrize("options", [{}, AT_RANDOM], ids=str)
def test_the_logarithm_of_zero_is_not_sent_to_attrition(df, options):
    message = refusal(df.assign(y=df["y"].mask(df.index < 30, -np.inf)), "infinite", "y", **options)
    assert "arcsinh" in message
    assert "attrition=" not in message


def test_outcomes_that_are_missing_after_stopping_a_drug_take_one_refusal(df):
    frame = truncated(df)
    message = refusal(frame, "missing_values", "y", build=model, s_arm=1)
    assert 'attrition="at_random"' in message
    assert "strata=['*->1']" in message
    assert fit(frame, ml_c="glm", s_arm=1, strata=["*->1"], **AT_RANDOM).strata == ["*->1"]


def test_an_outcome_that_is_partly_undefined(df):
    frame = df.assign(y=df["y"].mask((df["s"] == 0) & (df.index < 400)))
    assert "strata=['always_takers']" in model_refusal(frame)
    assert_same(fit(frame, strata=["always_takers"]), fit(truncated(df)))
    assert "always_takers" not in model_refusal(one_sided(frame))


def test_a_cell_without_outcomes_is_left_out_of_strata(df):
    frame = df.assign(y=df["y"].mask((df["z"] == 1) & (df["s"] == 0)))
    assert "strata=['compliers', 'always_takers']" in model_refusal(frame, **AT_RANDOM)
    options = {"strata": ["compliers", "always_takers"], "n_folds": 1, "ml_c": "glm"}
    np.testing.assert_allclose(fit(frame, **options, **AT_RANDOM).coef, fit(df, **options).coef)


def test_known_probabilities_in_per_cent(df):
    assert "divide them by 100" in refusal(df.assign(p=50), "not_probability", "p", propensity_col="p")
    found = fit(df.assign(p=50 / 100), x_cols=["b"], propensity_col="p")
    assert_same(found, fit(df, "glm", 0.5, "glm", x_cols=["b"]))


def offered_score(message):
    """Return the score that a message offers, with an odds ratio of 2 where it leaves that open."""
    code = re.search(r"score=(PCEScore\(.*?\)\))", message)[1].replace("...", "2")
    return eval(code, {"PCEScore": PCEScore, "Monotonicity": Monotonicity, "StrataOddsRatio": StrataOddsRatio})


def test_monotonicity_in_the_wrong_direction(df):
    right = one_sided(df)
    frame = right.assign(s=1 - right["s"])
    found = fit(frame, score=offered_score(model_refusal(frame)))
    np.testing.assert_allclose(found.coef[found.strata.index("defiers")], fit(right).coef[0])


def test_arms_that_move_s_in_opposite_directions(df):
    z = df["z"] * (1 + df.index % 2)
    frame = df.assign(z=z, s=np.choose(z, [df["s"], 1, 0]))
    score = offered_score(model_refusal(frame, arms=[0, 1, 2]))
    assert np.isfinite(fit(frame, arms=[0, 1, 2], score=score).coef).all()


def test_defiers_in_one_sided_data(df):
    frame = one_sided(df)
    assert "The only admissible value is 0" in model_refusal(frame, score=PCEScore(DefierRatio(0.2)))
    assert_same(fit(frame, score=PCEScore(DefierRatio(0))), fit(frame))
    mirrored = frame.assign(s=1 - frame["s"])
    assert "The only admissible value is np.inf" in model_refusal(mirrored, score=PCEScore(DefierRatio(2)))
    effects = fit(mirrored, score=PCEScore(DefierRatio(np.inf))).summary["coef"]
    assert effects["defiers"] == pytest.approx(fit(frame).coef[0])


def test_a_level_that_one_arm_skips(df):
    frame = doses(df)
    frame["s"] = frame["s"].mask((df["z"] == 0) & (frame["s"] == 1), 2)
    assert "Merge that level with a neighbour" in model_refusal(frame, s_levels=[0, 1, 2])
    assert_same(fit(frame.replace({"s": {1: 2}}), s_levels=[0, 2]), fit(df))


def test_a_stratum_that_cannot_be_estimated(df):
    frame = one_sided(df)
    assert "Leave it out of strata" in model_refusal(frame, strata=["compliers", "always_takers"])
    assert fit(frame, strata=["compliers"]).coef[0] == pytest.approx(fit(frame).coef[0])
    assert "leave strata unset" in model_refusal(frame, strata=["always_takers"])
