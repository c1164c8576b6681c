"""An estimate for a small stratum is marked wherever it is shown, and results behave alike."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from simulation import draw, fit
from study import Study

from doubleml_pce import DoubleMLPCEData, MeanDifference, pool

pytestmark = pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")


@pytest.fixture
def weak():
    return fit(draw(600, 0, first_stage=0.1))


RESULTS = {
    "model": lambda pce: pce,
    "effects": lambda pce: pce.effects(),
    "means": lambda pce: pce.means,
    "under": lambda pce: pce.under(MeanDifference(0.1)),
    "gate": lambda pce: pce.gate(np.arange(pce.n_obs) % 2),
    "cate": lambda pce: pce.cate("a"),
    "quantiles": lambda pce: pce.quantiles([0.4, 0.6]),
    "outcomes": lambda pce: pce.outcomes(["y"]),
    "target": lambda pce: pce.target("treated"),
    "bounds": lambda pce: pce.bounds(),
    "sensitivity": lambda pce: pce.sensitivity(MeanDifference, delta1=[0, 1]),
    "contrast": lambda pce: pce.effects().contrast({"compliers": 1, "never_takers": -1}),
    "selection": lambda pce: pickle.loads(pickle.dumps(pce.effects()["compliers"])),
}


def words_in(figure):
    return " ".join(" ".join(text.get_text() for text in figure.findobj(plt.Text)).split())


@pytest.mark.parametrize("name", RESULTS)
def test_the_mark_is_in_print_in_notebooks_and_in_plots_and_nowhere_else(weak, name):
    for pce, is_small in ((weak, True), (fit(draw(5000, 0)), False)):
        result = RESULTS[name](pce)
        figure, _ = result.plot_effects() if result is pce else result.plot()
        html = result._repr_html_()
        assert ("small stratum" in str(result)) == is_small
        assert ("<td>small stratum</td>" in html) == is_small
        assert ("small stratum" in words_in(figure)) == is_small
        assert ("Warning." in html.partition("<table")[0]) == is_small


def test_a_contrast_of_other_strata_is_not_marked(weak):
    assert (
        "small stratum" not in str(weak.effects().contrast({"always_takers": 1, "never_takers": -1})).split("Small")[0]
    )


def test_a_pooled_table_shows_the_mark_and_stays_numeric(weak):
    table = pool([weak, weak])
    assert str(table.round(2)).count("small stratum") == 1
    assert table._repr_html_().count("<td>small stratum</td>") == 1
    assert "small stratum" not in str(table.loc[["never_takers"]])
    assert (table.dtypes == "float64").all()
    strong = fit(draw(5000, 0))
    assert "caution" not in str(pool([strong, strong]))


def test_selection_keeps_the_scale_the_errors_and_the_covariances():
    pce = Study("arms").model().fit()
    pd.testing.assert_frame_equal(pce.shares[2].summary, pce.shares.summary.loc[[2]])
    ratios = pce.effects("ratio")
    labels = [(2, "compliers"), (1, "compliers")]
    pd.testing.assert_frame_equal(ratios[labels].summary, ratios.summary.loc[labels])
    weights = {labels[0]: 1, labels[1]: -1}
    assert ratios[labels].contrast(weights).se == pytest.approx(ratios.contrast(weights).se)
    assert labels[0] in ratios


def test_mistakes_say_what_to_write(df):
    pce = fit(df)
    with pytest.raises(KeyError, match="Did you mean 'compliers'"):
        pce.shares["complier"]
    with pytest.raises(TypeError, match=r"confint\(level=0.8\)"):
        pce.confint(0.8)
    with pytest.raises(TypeError, match="Write d_cols='z', s_col='s'"):
        DoubleMLPCEData(df, "y", d_cols="s", z_cols="z")


def test_every_result_has_a_summary_and_its_intervals(df):
    pce = fit(df)
    assert pce.notes == ()
    test = pce.test_exclusion_restriction()
    assert test.summary["pvalue"].item() == test.pvalue
    projection = pce.cate("a")
    pd.testing.assert_frame_equal(projection.confint(level=0.9), projection.estimates.confint(level=0.9))
    grid = pce.sensitivity(MeanDifference, delta1=[0, 1])
    assert str(grid).startswith("Tipping points")
    np.testing.assert_allclose(grid.summary.xs(0, level="delta1")["coef"], pce.coef)
    np.testing.assert_allclose(grid.confint(0.9).xs(0, level="delta1"), pce.confint(level=0.9))


@pytest.mark.parametrize("design", [("arms",), ("levels",), ("arms", "levels")])
def test_a_group_plot_names_its_groups_and_clips_no_label(design):
    pce = Study(*design).model().fit()
    groups = pd.Series(np.resize(["a rather long name of a group", "another"], pce.n_obs), name="kind of patient")
    figure, ax = pce.gate(groups).plot()
    assert "kind of patient = another" in words_in(figure)
    figure.canvas.draw()
    drawn = ax.get_tightbbox()
    assert drawn.x0 >= 0 and drawn.x1 <= figure.bbox.x1 and drawn.y1 <= figure.bbox.y1
