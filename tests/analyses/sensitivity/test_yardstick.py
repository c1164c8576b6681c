"""The yardstick against exact sums over a small population."""

import numpy as np
import pytest
from messages import refused
from study import Study

from doubleml_pce import DefierRatio, MeanDifference, MeanRatio

pytestmark = pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")


def mean_of_cell_over(study, z, s, stratum):
    """Average the cell's mean outcome given x over the covariates of a stratum, whose members are known here."""
    table = study.table
    in_cell = table[(table["z"] == z) & (table["s"] == s)]
    by_x = in_cell.groupby("x")[["y", "w"]].apply(lambda rows: np.average(rows["y"], weights=rows["w"]))
    members = table[study.members(table, stratum)]
    return np.average(members["x"].map(by_x), weights=members["w"])


@pytest.mark.parametrize("design", [(), ("weights",)])
def test_it_is_the_difference_that_the_covariates_account_for(design):
    study = Study(*design)
    pce = study.model().fit()
    treated = [mean_of_cell_over(study, 1, 1, stratum) for stratum in ("compliers", "always_takers")]
    control = [mean_of_cell_over(study, 0, 0, stratum) for stratum in ("compliers", "never_takers")]
    found = pce.sensitivity(MeanDifference, delta1=[0, 1], delta0=[0, 1]).yardstick()
    expected = {
        ("compliers", "delta1"): treated[0] - treated[1],
        ("compliers", "delta0"): control[0] - control[1],
        ("never_takers", "delta0"): control[0] - control[1],
        ("always_takers", "delta1"): treated[0] - treated[1],
    }
    assert found["explained by covariates"].to_dict() == pytest.approx(expected, abs=1e-6)
    assert abs(treated[0] - treated[1]) > 0.01
    variance = np.cov(study.table["y"], aweights=study.table["w"], ddof=0)
    np.testing.assert_allclose(found["std dev of outcome"], np.sqrt(variance))
    ratios = pce.sensitivity(MeanRatio, eps1=[1, 2]).yardstick()
    np.testing.assert_allclose(ratios["explained by covariates"], treated[0] / treated[1])


def test_with_arms_and_for_other_assumptions():
    pce = Study("arms").model().fit()
    grid = pce.sensitivity(MeanDifference, delta1=[0, 1])
    assert grid.yardstick().index.names == ["comparison", "stratum", "parameter"]
    assert "Yardstick" in str(grid)
    assert len(grid.confint()) == len(grid.summary)
    with refused("no_yardstick"):
        pce.sensitivity(DefierRatio, xi=[0, 0.1]).yardstick()
