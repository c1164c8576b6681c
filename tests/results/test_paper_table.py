"""The table for a paper, in each of its formats."""

import pickle
import re

import docx
import maketables
import numpy as np
import pandas as pd
import pytest
from messages import refused, warned
from simulation import draw, fit
from surveys import STRATIFIED, fitted, half_samples, survey

from doubleml_pce import (
    DefierRatio,
    DoubleMLPCEVisits,
    ExclusionRestriction,
    MeanDifference,
    paper_table,
    plan_study,
    pool,
)
from doubleml_pce.datasets import make_pce_visits

FRAME = draw(1500, 0, first_stage=2.5).assign(town=np.resize(["north", "south"], 1500), old=np.arange(1500) % 3 == 0)
LABELS = {
    "y": "pain",
    "z": "the offer",
    ("z", "drug"): "New drug",
    "compliers": "Responders",
    ("town", "north"): "Oslo",
}
MARKUP = r"[a]_b & 5% $x$ #1 {c} ~^ \input{x} <b>"


@pytest.fixture(scope="module")
def pce():
    named = FRAME.assign(z=FRAME["z"].map({0: "placebo", 1: "drug"}), y=FRAME["y"] + 9)
    return fit(named, arms=["placebo", "drug"], x_cols=["a", "b"])


def numbers(table):
    """Read the numbers of each row back from the text."""
    text = [" ".join(row).replace("\N{MINUS SIGN}", "-") for row in table.cells.to_numpy()]
    return np.array([re.findall(r"-?\d+\.?\d*", row) for row in text], dtype=float)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_a_row_has_the_share_the_means_the_effect_its_interval_and_p(pce, scale):
    effects = pce.effects(scale)
    table = paper_table(effects, labels=LABELS, digits=4, level=0.9)
    assert list(table.cells.index) == ["Responders", "never-takers", "always-takers"]
    assert list(table.cells) == ["Share, %", "Mean, placebo", "Mean, New drug", scale.capitalize(), "90 % CI", "p"]
    assert table.caption.startswith("Effect of the offer on pain")
    expected = np.column_stack([pce.means.coef.reshape(3, 2), effects.coef, effects.confint(level=0.9)])
    np.testing.assert_allclose(numbers(table)[:, 1:-1], expected, atol=6e-5)
    np.testing.assert_allclose(numbers(table)[:, 0], 100 * pce.shares.coef, atol=0.06)
    np.testing.assert_allclose(numbers(table)[:, -1], np.maximum(effects.pval, 0.001), atol=6e-4)


def test_groups_have_their_own_shares_and_means():
    options = {"x_cols": [], "n_folds": 1}
    frame = FRAME.assign(z=np.arange(1500) // 2 % 2, s=lambda frame: frame["s"] * frame["z"])
    groups = fit(frame, "glm", 0.5, "glm", **options | {"x_cols": ["town"]}).gate("town")
    table = paper_table(groups[["north"]], labels=LABELS, digits=4)
    assert list(table.cells.index) == [("Responders", "Oslo"), ("never-takers", "Oslo")]
    alone = paper_table(fit(frame[frame["town"] == "north"], "glm", 0.5, "glm", **options), digits=4)
    np.testing.assert_allclose(numbers(table), numbers(alone), atol=2e-4)


RESULTS = {
    "model": lambda pce: pce,
    "means": lambda pce: pce.means,
    "late": lambda pce: pce.late(),
    "factors": lambda pce: pce.gate(["town", "old"]),
    "projection": lambda pce: pce.cate("a"),
    "bounds": lambda pce: pce.bounds(sharpen=False),
    "grid": lambda pce: pce.sensitivity(MeanDifference, delta1=[0, 0.1], delta0=[0, 0.2]),
    "restriction": lambda pce: pce.under(ExclusionRestriction()),
    "direct effects": lambda pce: pce.sensitivity(ExclusionRestriction, never_takers=[0, 0.1]),
    "test": lambda pce: pce.test_exclusion_restriction(),
    "inequalities": lambda pce: pce.test_monotonicity(),
    "heterogeneity": lambda pce: pce.heterogeneity(learner="glm"),
    "quantiles": lambda pce: pce.quantiles([0.5]),
    "pooled": lambda pce: pool([pce, pce]),
}


@pytest.mark.parametrize("name", RESULTS)
def test_every_result_goes_into_both_kinds_of_table(pce, name):
    result = RESULTS[name](pce)
    summary = getattr(result, "summary", result)
    table = paper_table(result, labels=LABELS, digits=3)
    assert len(table.cells) == len(summary) and table.cells.index.is_unique
    column = maketables.ETable([result]).make(type="tex")
    for text in (repr(table), table.to_latex(), table._repr_html_(), column):
        assert all(f"{abs(value):.3f}" in text for value in summary.iloc[:, 0]) and "nan" not in text
    assert "compliers" not in " ".join(map(str, table.cells.index))


def test_plain_tables_and_dicts_go_in_too(pce):
    for result in (pce.profile(), pce.balance(), pce.diagnostics(), plan_study(shares={"compliers": 1}, n=9, effect=1)):
        assert len(paper_table(result).cells) == len(result)
    sets = paper_table(pce.robust_confset(), digits=3)
    np.testing.assert_allclose(numbers(sets), np.vstack(list(pce.robust_confset().values())), atol=6e-4)
    both = paper_table({"Main": pce, "Restricted": pce.under(ExclusionRestriction()), "Ratio": pce.effects("ratio")})
    assert list(both.cells)[3:] == ["Difference", "Ratio", "95 % CI", "p"]
    assert both.cells.loc[("Restricted", "never-takers"), ["95 % CI", "p"]].tolist() == ["assumed", ""]


def test_effects_by_visit_have_their_shares_and_means():
    pce = DoubleMLPCEVisits(make_pce_visits(400, random_state=0), *["glm"] * 3, ml_c="glm", n_folds=1).fit(audit=False)
    table = paper_table(pce, digits=4)
    expected = np.column_stack([pce.means.coef.reshape(-1, 2), pce.coef, pce.confint()])
    np.testing.assert_allclose(numbers(table)[:, 1:-1], expected, atol=6e-5)
    assert table.cells.index[0][1].endswith(" = 4")


def test_bounds_show_the_interval_of_the_effect_and_no_stars(pce):
    bounds = pce.bounds(sharpen=False)
    expected = np.hstack([bounds.summary[["lower", "upper"]], bounds.confint(0.8)])
    np.testing.assert_allclose(numbers(paper_table(bounds, level=0.8, digits=4)), expected, atol=6e-5)
    column = maketables.ETable([bounds]).df.loc["coef"].iloc[:, 0]
    assert column.index[1] == "compliers, upper bound" and "*" not in "".join(column)


def test_a_grid_keeps_each_point_with_its_numbers_and_marks_those_ruled_out(pce):
    with warned("inadmissible"):
        grid = pce.sensitivity(DefierRatio, xi=[0, 0.1, 0.9])
    table = paper_table(grid, digits=4, level=0.9)
    expected = pce.under(DefierRatio(0.1))["never_takers"]
    position = table.cells.index.get_loc(("never-takers", "xi = 0.1"))
    cells = table.cells.iloc[position]
    assert cells["Difference"] == f"{expected.coef[0]:.4f}"
    assert cells["90 % CI"] == "({:.4f}, {:.4f})".format(*expected.confint(level=0.9).iloc[0])
    assert ("compliers", "xi = 0.9‡") in table.cells.index and "ruled out" in maketables.ETable([grid]).make(type="tex")
    assert "_published" not in vars(pickle.loads(pickle.dumps(grid)))


def test_maketables_sets_the_arms_side_by_side_under_their_names(pce):
    table = maketables.ETable([pce.shares, pce.means[0], pce.means[1], pce]).df.loc["coef"]
    assert table.shape == (3, 4) and (table != "").all(axis=None)
    assert [name for name, _ in table][1:3] == ["Mean of y, placebo", "Mean of y, drug"]
    assert maketables.ETable([pce.means]).df.index[1] == ("coef", "compliers, drug")


def test_a_small_stratum_is_marked_and_may_have_an_infinite_interval():
    with warned("small_stratum"):
        pce = fit(draw(400, 0, first_stage=0.2))
    table = paper_table(pce)
    assert "∞" in table.cells.loc["compliers†", "95 % CI"] and "small stratum" in table.notes[-1]
    assert "inf" in maketables.ETable([pce], coef_fmt="b [ci95l:.3f, ci95u:.3f]").make(type="tex")


def test_the_notes_name_the_design_and_repeated_splits(pce):
    assert "30 clusters of psu in 15 strata of stratum" in " ".join(paper_table(fitted(survey(), STRATIFIED)).notes)
    assert "N = 900; the errors allow for 16 replicate weights." in paper_table(fitted(*half_samples(survey()))).notes
    assert "median" in " ".join(paper_table(fit(FRAME, x_cols=["a", "b"], n_rep=4)).notes)
    assert not re.search("median|warned|†", " ".join(paper_table(pce).notes))


def test_decimals_follow_the_errors_of_each_row():
    summary = pd.DataFrame({"coef": [1234.567, 0.0123456, 1.23456], "std err": [250, 0.0025, 0.25]}, index=list("abc"))
    assert paper_table(summary).cells["Estimate"].tolist() == ["1,235", "0.0123", "1.23"]


def test_labels_stay_text_in_every_format(pce, tmp_path):
    table = pickle.loads(pickle.dumps(paper_table(pce, labels={"compliers": MARKUP, "y": MARKUP + "\x00"})))
    code = table.to_latex(tmp_path / "table.tex")
    assert code == (tmp_path / "table.tex").read_text(encoding="utf-8") and code.isascii()
    assert (
        r"{[}a]\_b \& 5\% \$x\$ \#1 \{c\} \textasciitilde{}\textasciicircum{} \textbackslash{}input\{x\} $<$b$>$"
        in code
    )
    assert "<b>" not in table._repr_html_().partition("<table>")[2]
    table.to_word(tmp_path / "table.docx")
    document = docx.Document(tmp_path / "table.docx")
    written = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
    assert written == [["", *table.cells], *table.cells.reset_index().to_numpy().tolist()]
    assert written[1][0] == MARKUP and MARKUP in document.paragraphs[0].text


def test_refusals(pce, tmp_path):
    for code, result, options in [
        ("wrong_type", [pce, pce], {}),
        ("wrong_type", pce, {"labels": ["pain"]}),
        ("wrong_type", pce, {"labels": {"z": {1: "drug"}}}),
        ("bad_argument", {}, {}),
        ("bad_argument", pce, {"digits": -1}),
        ("bad_argument", pce, {"level": 95}),
        ("bad_argument", pool([pce, pce]), {"level": 0.9}),
        ("no_rows", pd.DataFrame(), {}),
        ("over_limit", pd.Series(range(2001)), {}),
    ]:
        with refused(code):
            paper_table(result, **options)
    for write in (paper_table(pce).to_word, paper_table(pce).to_latex):
        with refused("bad_argument"):
            write(tmp_path / "trial.csv")
    assert not list(tmp_path.iterdir())
