"""Figures and notebook displays."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex
from simulation import draw, fit

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, MeanDifference
from doubleml_pce.results.plots.style import looks

pytestmark = pytest.mark.slow

ODD = r"$\nosuch$ <b>&"
PLOTS = {
    "effects": lambda pce, **ax: pce.plot_effects(**ax),
    "overlap": lambda pce, **ax: pce.plot_overlap(**ax),
    "balance": lambda pce, **ax: pce.plot_balance(**ax),
    "estimators": lambda pce, **ax: pce.plot_estimators(pce.compare_estimators(5), **ax),
    "means": lambda pce, **ax: pce.means.plot(**ax),
    "ratios": lambda pce, **ax: pce.effects("ratio").plot(**ax),
    "groups": lambda pce, **ax: pce.gate(np.resize([ODD, "plain"], pce.n_obs)).plot(joint=True, **ax),
    "projection": lambda pce, **ax: pce.cate(np.c_[np.ones(pce.n_obs), pce._dml_data.x[:, 0]]).plot(ODD + "a", **ax),
    "quantiles": lambda pce, **ax: pce.quantiles([0.3, 0.6]).plot(**ax),
    "curves": lambda pce, **ax: pce.sensitivity(MeanDifference, delta1=[-1, 0, 1]).plot(**ax),
    "contours": lambda pce, **ax: pce.sensitivity(MeanDifference, delta1=[-3, 3], delta0=[0, 1]).plot(
        "compliers", **ax
    ),
}


@pytest.fixture(scope="module")
def oddly_named():
    frame = draw(2000, 0).assign(y=lambda d: d["y"] + 10).add_prefix(ODD)
    return DoubleMLPCE(DoubleMLPCEData(frame, *(ODD + name for name in "yzs")), *["glm"] * 3, random_state=0).fit()


@pytest.mark.parametrize("name", PLOTS)
def test_each_plot_renders_odd_labels_as_text_on_the_given_axes(oddly_named, name):
    fig, ax = plt.subplots()
    assert PLOTS[name](oddly_named, ax=ax) == (fig, ax)
    fig.savefig(io.BytesIO(), format="png", dpi=30)
    assert ax.has_data()


def test_effects_are_drawn_where_they_are_in_a_fixed_colour(df):
    pce = fit(df, strata=["always_takers", "compliers"])
    ax = pce.plot_effects()[1]
    for row, stratum in enumerate(pce.strata):
        assert (ax.lines[row].get_xdata()[0], to_hex(ax.lines[row].get_color())) == (
            pce.coef[row],
            looks([stratum])[stratum].colour.lower(),
        )
        np.testing.assert_allclose(ax.collections[row].get_segments()[0][:, 0], pce.confint().loc[stratum])


def test_means_are_not_squeezed_by_a_zero_line(oddly_named):
    assert oddly_named.means.plot()[1].get_xlim()[0] > 5


def test_html_keeps_labels_as_text(oddly_named):
    for result in (oddly_named, oddly_named.gate(np.resize([ODD, "plain"], 2000))):
        html = result._repr_html_()
        assert r"<span>$</span>\nosuch<span>$</span> &lt;b&gt;&amp;" in html
        assert ODD not in html
