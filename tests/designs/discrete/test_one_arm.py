"""An S that exists in one arm only."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from messages import refused
from simulation import assert_same, fit, model, one_sided

from doubleml_pce import DefierRatio, DoubleMLPCEData, PCEScore, RefusalError, StrataOddsRatio


def population(n_levels):
    """Every pair of levels occurs, defiers too. An arm's outcome depends on that arm's S alone."""
    people = pd.DataFrame(product((0, 1), range(n_levels), range(n_levels), (0, 1)), columns=["x", "s0", "s1", "z"])
    x, s0, s1, z = people.to_numpy().T
    people["w"] = (1 + (s0 == x)) * (1 + 2 * (s1 == x)) * (1 + (z == x))
    people["y0"] = x + 2.0 * s0
    people["y1"] = 1.0 + x + s1 * (1 + x)
    people["s"] = np.where(z, s1, s0)
    people["y"] = np.where(z, people["y1"], people["y0"])
    return pd.concat([people] * 20, ignore_index=True)


@pytest.mark.filterwarnings("ignore:Code in the outcome")
@pytest.mark.parametrize("n_levels", [2, 3])
@pytest.mark.parametrize("s_arm", [0, 1])
def test_exact_sums_with_defiers(n_levels, s_arm):
    people = population(n_levels)
    pce = fit(people, x_cols=["x"], weights_col="w", s_levels=list(range(n_levels)), s_arm=s_arm, n_folds=1)
    assert len(pce.strata) == n_levels
    for stratum, effect, share in zip(pce.strata, pce.coef, pce.shares.coef, strict=True):
        weights = people["w"] * (people[f"s{s_arm}"] == int(stratum.split("->")[s_arm]))
        assert effect == pytest.approx(np.average(people["y1"] - people["y0"], weights=weights))
        assert share == pytest.approx(weights.sum() / people["w"].sum())


def test_the_order_of_the_strata(df):
    assert model(df, s_arm=1).strata == ["*->1", "*->0"]
    assert model(df, s_arm=0).strata == ["0->*", "1->*"]


@pytest.mark.parametrize("filler", [np.nan, 7, "not tested"])
def test_the_other_arm_is_never_read(df, filler):
    pce = fit(df.assign(s=df["s"].where(df["z"] == 1, filler)), s_arm=1)
    assert_same(pce, fit(one_sided(df)))
    assert np.isnan(pce._dml_data.s[df["z"] == 0]).all()


def test_from_arrays(df):
    data = DoubleMLPCEData.from_arrays(df[["a"]], df["y"], df["z"], df["s"], s_arm=0)
    assert data.s_arm == 0


def test_nothing_speaks_of_monotonicity_or_compliers(df):
    pce = fit(df, s_arm=1)
    for text in (str(pce), pce._repr_html_(), pce.report()):
        assert "onotonic" not in text
        assert "omplier" not in text


def test_an_arm_without_s_is_offered_s_arm_first(df):
    with pytest.raises(RefusalError, match=r"s_arm=1.*fill"):
        model(df.assign(s=df["s"].where(df["z"] == 1)))


def test_refusals(df):
    with pytest.raises(RefusalError, match="s_arm must be 1"):
        model(df, s_arm="treated")
    with refused("not_with_s_arm"):
        model(df, s_arm=1, score=PCEScore(DefierRatio(0.1)))
    with refused("not_with_s_arm"):
        fit(df, s_arm=1).under(StrataOddsRatio(2))
    with refused("unknown_stratum"):
        model(df, s_arm=1, strata=["compliers"])
