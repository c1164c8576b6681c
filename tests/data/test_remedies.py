"""Following a remedy removes the message, and gives the estimates of the table that was meant."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from advice import follow, lines, read, run, said
from simulation import assert_same, draw, fit, model, one_sided, truncated

from doubleml_pce import DefierRatio, Monotonicity, PCEScore, PCEWarning, StrataOddsRatio

pytestmark = pytest.mark.filterwarnings("error::doubleml_pce.PCEWarning")
AT_RANDOM = {"attrition": "at_random"}


def assert_mended(frame, right, after="", **options):
    assert_same(fit(follow(frame, after, **options), **options), fit(right, **options))


def dropout(frame, share=0.3):
    """Return the table without S and Y in a random part of the rows."""
    stayed = np.random.default_rng(1).random(len(frame)) > share
    return frame.assign(s=frame["s"].where(stayed), y=frame["y"].where(stayed))


def doses(frame):
    return frame.assign(s=frame["s"] * (1 + frame.index % 2))


def refusal(frame, **options):
    with pytest.raises(ValueError) as caught:
        model(frame, **options)
    return str(caught.value)


@pytest.mark.parametrize("design", [lambda frame: frame, one_sided], ids=["two-sided", "one-sided"])
def test_dropout_from_both_arms_is_attrition(df, design):
    frame = dropout(design(df))
    message = said(frame)
    assert "with z=0 and" in message
    assert 'pass attrition="at_random"' in message
    assert lines(message) == []
    found = fit(frame, ml_c="glm", **AT_RANDOM)
    assert np.all(np.abs(found.coef - fit(design(df)).coef) < 2 * found.se)


def test_dropout_among_controls_who_can_take_part_is_not_filled(df):
    assert lines(said(df.assign(s=dropout(df)["s"].where(df["z"] == 0, df["s"])))) == []


@pytest.mark.parametrize("options", [{}, AT_RANDOM], ids=str)
def test_blank_controls_are_filled_and_dropouts_are_not(df, options):
    right = one_sided(df).mask(df["z"] == 1, dropout(df))
    mended = follow(right.assign(s=right["s"].where(df["z"] == 1)), **options)
    pd.testing.assert_frame_equal(mended, right, check_dtype=False)


def test_blank_controls_get_the_lowest_listed_level(df):
    right = doses(one_sided(df))
    right["s"] = right["s"].map({0: "none", 1: "some", 2: "full"})
    frame = right.assign(s=right["s"].mask(df["z"] == 0))
    assert_mended(frame, right, s_levels=["none", "some", "full"], **AT_RANDOM)


def test_a_tick_or_a_blank_is_not_attrition(df):
    assert_mended(df.assign(s=df["s"].where(df["s"] == 1)), df, **AT_RANDOM)


@pytest.mark.parametrize(
    ("spoil", "after"),
    [
        (lambda t: t.assign(s=t["s"].map({0: "Stayed away", 1: "Came"})), "If it is 'Came'"),
        (lambda t: t.assign(s=t["s"] + 1), "If it is 2"),
        (doses, "all but 0"),
        (lambda t: t.assign(s=1 - t["s"]), "if it means death"),
    ],
    ids=["words", "1 and 2", "doses", "death"],
)
def test_recoding_s_keeps_its_gaps(df, spoil, after):
    right = dropout(truncated(df))
    assert_mended(spoil(right), right, after, **AT_RANDOM)


@pytest.mark.parametrize("values", [[0, 1, 2], [1, 2, 3], [-1, 0, 1], [7, 8, 9], ["A", "B", "C"]], ids=str)
def test_three_arms_are_listed_before_any_recoding(df, values):
    right = df.assign(z=df["z"] * (1 + df.index % 2))
    frame = right.assign(z=np.take(values, right["z"]))
    before_any_line = said(frame).partition("`")[0]
    assert "ecode" not in before_any_line.partition("arms=")[0]
    arms = ast.literal_eval(re.search(r"arms=(\[.*?\])", before_any_line)[1])
    assert_same(fit(frame, arms=arms), fit(right, arms=[0, 1, 2]))


def test_listed_arms_are_found_in_every_spelling(df):
    frame = df.assign(z=np.where(df["z"] == 0, "Control", np.where(df.index < 400, "Drug", "drug ")))
    assert "arms=['Control', 'Drug']" in said(frame)
    assert_same(fit(frame, arms=["Control", "Drug"]), fit(df))


@pytest.mark.parametrize("spelling", ["{0} Q{1}", "{0}q{1}", "{0}-Q{1}", "Q{1} {0}", "Q{1}/{0}"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_quarters(df, spelling, dtype):
    year = 1960 + df.index % 31
    quarter = 1 + df.index % 4
    text = pd.Series(map(spelling.format, year, quarter)).mask(df.index < 3, "unknown").mask(df.index == 3)
    right = df.assign(born=pd.Series(year + (quarter - 1) / 4).mask(df.index <= 3))
    assert_mended(df.assign(born=text.astype(dtype)), right)


def test_dates_in_two_spellings_can_be_rewritten(df):
    dates = pd.Series(pd.date_range("2020-01-01", periods=len(df)))
    written = dates.dt.strftime("%Y-%m-%d")
    assert "year-month-day" in said(df.assign(t=written.mask(df.index < 400, dates.dt.strftime("%d/%m/%Y"))))
    assert_mended(df.assign(t=written), df.assign(t=dates))


@pytest.mark.parametrize("options", [{}, AT_RANDOM], ids=str)
def test_the_logarithm_of_zero_is_not_sent_to_attrition(df, options):
    frame = df.assign(y=df["y"].mask(df.index < 30, -np.inf))
    assert "arcsinh" in said(frame, **options)
    assert "attrition=" not in said(frame, **options)


def test_a_code_in_the_outcome_becomes_attrition(df):
    right = df.assign(y=df["y"].mask(df.index % 9 == 0))
    assert_mended(right.fillna(999), right, "Code in the outcome", **AT_RANDOM)


def test_an_outcome_that_is_partly_undefined(df):
    frame = df.assign(y=df["y"].mask((df["s"] == 0) & (df.index < 400)))
    assert "strata=['always_takers']" in refusal(frame)
    assert_same(fit(frame, strata=["always_takers"]), fit(truncated(df)))
    assert "always_takers" not in refusal(one_sided(frame))


def test_a_cell_without_outcomes_is_left_out_of_strata(df):
    frame = df.assign(y=df["y"].mask((df["z"] == 1) & (df["s"] == 0)))
    assert "strata=['compliers', 'always_takers']" in refusal(frame, **AT_RANDOM)
    options = {"strata": ["compliers", "always_takers"], "n_folds": 1, "ml_c": "glm"}
    np.testing.assert_allclose(fit(frame, **options, **AT_RANDOM).coef, fit(df, **options).coef)


@pytest.mark.parametrize(
    "extra",
    [lambda t: 2 * t["y"], lambda t: t["s"], lambda t: t.index, lambda t: "p" + t.index.astype(str), np.nan],
    ids=["copy of y", "copy of s", "row number", "label", "empty"],
)
def test_a_column_that_is_no_covariate(df, extra):
    assert_mended(df.assign(extra=extra), df)


def test_a_level_in_several_spellings(df):
    right = df.assign(c=np.where(df["a"] > 0, "north", "south"))
    assert_mended(right.assign(c=right["c"].mask(df.index % 5 == 0, right["c"].str.title() + " ")), right)


def test_sites_that_are_numbered():
    frame = draw(2000, 0, clusters={"site": 20})
    options = {"cluster_cols": "site", "x_cols": ["a", "site"]}
    with pytest.warns(PCEWarning, match="numbers 20 groups") as caught:
        model(frame, **options)
    mended = run(lines(str(caught[0].message))[0], frame)
    assert_same(fit(mended, **options), fit(frame.assign(site=frame["site"].map("s{:02}".format)), **options))


def test_rows_without_an_arm(df):
    assert_mended(df.assign(z=df["z"].mask(df.index < 5)), df[5:])


def test_known_probabilities_in_per_cent(df):
    assert "divide them by 100" in said(df.assign(p=50), propensity_col="p")
    assert_same(fit(df.assign(p=50 / 100), propensity_col="p"), fit(df, "glm", 0.5, "glm"))


def test_an_arm_that_is_listed_but_absent(df):
    assert "Leave it out of arms" in said(df, arms=[0, 1, 2])
    np.testing.assert_array_equal(read(df, arms=[0, 1]).d, df["z"])


def offered_score(message):
    """Return the score that a message offers, with an odds ratio of 2 where it leaves that open."""
    code = re.search(r"score=(PCEScore\(.*?\)\))", message)[1].replace("...", "2")
    return eval(code, {"PCEScore": PCEScore, "Monotonicity": Monotonicity, "StrataOddsRatio": StrataOddsRatio})


def test_monotonicity_in_the_wrong_direction(df):
    right = one_sided(df)
    frame = right.assign(s=1 - right["s"])
    found = fit(frame, score=offered_score(refusal(frame)))
    np.testing.assert_allclose(found.coef[found.strata.index("defiers")], fit(right).coef[0])


def test_arms_that_move_s_in_opposite_directions(df):
    z = df["z"] * (1 + df.index % 2)
    frame = df.assign(z=z, s=np.choose(z, [df["s"], 1, 0]))
    score = offered_score(refusal(frame, arms=[0, 1, 2]))
    assert np.isfinite(fit(frame, arms=[0, 1, 2], score=score).coef).all()


def test_defiers_in_one_sided_data(df):
    frame = one_sided(df)
    assert "The only admissible value is 0" in refusal(frame, score=PCEScore(DefierRatio(0.2)))
    assert_same(fit(frame, score=PCEScore(DefierRatio(0))), fit(frame))
    mirrored = frame.assign(s=1 - frame["s"])
    assert "The only admissible value is np.inf" in refusal(mirrored, score=PCEScore(DefierRatio(2)))
    effects = fit(mirrored, score=PCEScore(DefierRatio(np.inf))).summary["coef"]
    assert effects["defiers"] == pytest.approx(fit(frame).coef[0])


def test_a_level_that_one_arm_skips(df):
    frame = doses(df)
    frame["s"] = frame["s"].mask((df["z"] == 0) & (frame["s"] == 1), 2)
    assert "Merge that level with a neighbour" in refusal(frame, s_levels=[0, 1, 2])
    assert_same(fit(frame.replace({"s": {1: 2}}), s_levels=[0, 2]), fit(df))


def test_a_stratum_that_cannot_be_estimated(df):
    frame = one_sided(df)
    assert "Leave it out of strata" in refusal(frame, strata=["compliers", "always_takers"])
    assert fit(frame, strata=["compliers"]).coef[0] == pytest.approx(fit(frame).coef[0])
    assert "leave strata unset" in refusal(frame, strata=["always_takers"])
