"""The report suits every design, keeps text as text, and gives away no row."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from messages import refused
from pages import Page
from simulation import draw, fit, model
from sklearn.dummy import DummyRegressor
from sklearn.exceptions import NotFittedError
from study import Study

from doubleml_pce import DefierRatio, DoubleMLPCE, DoubleMLPCEData, MeanDifference, PCEScore, PCEWarning, __version__

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")]
TAGS = set("html head meta link title body style div h1 h2 h3 section p ul li img".split())  # noqa: SIM905
TAGS |= {"table", "thead", "tbody", "tr", "th", "td", "span", "strong", "a"}


def test_the_page_has_the_fits_numbers_and_changes_nothing(df, tmp_path):
    pce = model(df, random_state=7).fit()
    before, report = str(pce), pce.report(tmp_path / "report.html", title="Trial")
    page = Page(report)
    assert (tmp_path / "report.html").read_text(encoding="utf-8") == report == pce.report(title="Trial")
    assert str(pce) == before and pce.sensitivity_params is None and not plt.get_fignums()
    assert page.tags <= TAGS
    assert all(address.startswith("data:") or address[1:] in page.anchors for address in page.addresses)
    rv = pce.sensitivity_analysis().sensitivity_params["rv"][0]
    for value in [*pce.coef, *pce.shares.coef, *pce.bounds().ends.coef, *pce.learner_audit["stacked coef"]]:
        assert f"{value:#.3g}" in page.text
    for words in (f"{100 * rv:.0f} %", "Seed (random_state): 7", __version__):
        assert words in page.text
    assert "Warnings" not in page.headings
    assert "<head>" not in report._repr_html_() and "<h1>Trial" in report._repr_html_()


@pytest.mark.parametrize(
    ("design", "shown", "left_out"),
    [
        (("truncation", "clusters"), "Bounds without principal ignorability", "Audit of the learners"),
        (("attrition", "weights"), "Sensitivity to nonresponse", "Sensitivity to confounding"),
        (("censoring",), "Survival", "Bounds without principal ignorability"),
        (("levels", "pooled"), "Sensitivity to theta", "Balance"),
        (("arms",), "Balance", "Sensitivity to confounding"),
        (("arms", "levels"), "Sensitivity to theta", "Sensitivity to monotonicity"),
        (("s_arm",), "Sensitivity to confounding", "Leftover confounding"),
        (("unions",), "Sensitivity to monotonicity", "Sensitivity to confounding"),
        (("censoring", "landmark"), "Survival", "Sensitivity to confounding"),
        (("balance_ipw",), "Balance", "Sensitivity to confounding"),
    ],
)
def test_each_design_gets_its_sections_and_says_what_it_lacks(design, shown, left_out):
    page = Page(Study(*design).model().fit().report())
    assert {shown, "Who is in each stratum", "Sensitivity to principal ignorability"} <= set(page.headings)
    assert left_out not in page.headings and f"{left_out}: " in page.section("Left out")
    assert "Section failed" not in page.text
    assert not re.search(r"\bnan\b", page.text)


def test_other_assumptions_a_binary_outcome_and_no_covariates():
    pce = fit(draw(2000, 0, binary=True), "glm", 0.5, "glm", x_cols=[], score=PCEScore(DefierRatio(0.1)))
    page = Page(pce.report())
    assert "rho1 is the odds ratio" in page.text and "either way, as DefierRatio(xi=0.1)" in page.text
    assert "0 covariates" in page.section("Left out") and "It needs monotonicity" in page.section("Left out")


def test_text_stays_text_and_no_row_is_shown(df):
    y, z, x, title = "<b>$pay_1$</b>", "<script>z", "a & $b^$", "</title><i>$x$"
    frame = df.rename(columns={"y": y, "z": z, "a": x}).assign(name=[f"person{i}" for i in df.index])
    frame = frame.assign(town=np.resize(["<u>_a", "$\\oops$"], len(df))).set_axis(frame["name"])
    frame.iloc[3, frame.columns.get_loc(y)] = 98765.4
    pce = DoubleMLPCE(DoubleMLPCEData(frame, y, z, "s"), DummyRegressor(), "gam", "gam", n_folds=2, random_state=0).fit(
        audit=False
    )
    page = Page(report := pce.report(title=title))
    assert page.tags <= TAGS and all(words in page.text for words in (y, z, x, title, "town = <u>_a"))
    assert "One row dominates" in page.text and "person" not in report
    assert not re.search(r"\$(?!</span>)", report._repr_html_())
    for result in (pce, pce.gate("town"), pce.bounds(), pce.sensitivity(MeanDifference, delta1=[0, 1])):
        assert not Page(result._repr_html_()).tags & {"script", "u"} and "<b>$" not in result._repr_html_()


def test_errors(df, tmp_path):
    with pytest.raises(NotFittedError):
        model(df).report()
    with pytest.raises(FileNotFoundError, match="does not exist"):
        fit(df).report(tmp_path / "absent" / "report.html")


@pytest.mark.filterwarnings("error::doubleml_pce.PCEWarning")
@pytest.mark.parametrize(("name", "code"), [("trial.csv", "not_html"), ("trial", "not_html")])
def test_another_kind_of_file_is_not_overwritten(df, tmp_path, name, code):
    file = tmp_path / name
    file.write_text("y,z,s")
    with refused(code):
        fit(df).report(file)
    assert file.read_text() == "y,z,s"


@pytest.mark.filterwarnings("error::doubleml_pce.PCEWarning")
@pytest.mark.parametrize("name", ["report.HTM", "report"])
def test_an_earlier_report_is_replaced(df, tmp_path, name):
    pce = fit(df)
    pce.report(tmp_path / name)
    page = pce.report(tmp_path / name, title="Second")
    assert (tmp_path / name).read_text(encoding="utf-8") == page


def test_a_failing_section_is_a_warning_and_not_left_out(df, monkeypatch):
    def fail(*_):
        raise ZeroDivisionError("cannot divide by Jane Doe")

    pce = model(df, DummyRegressor()).fit(audit=False)
    monkeypatch.setattr(DummyRegressor, "fit", fail)
    with pytest.warns(PCEWarning, match="Section failed.*Jane Doe"):
        page = Page(pce.report())
    assert "Section failed: the report lacks 'Bounds" in page.section("Warnings")
    assert "Bounds" not in page.section("Left out")
    assert "Jane Doe" not in page.text


def test_sites_do_not_crowd_a_covariate_out_of_the_profile():
    frame = draw(3000, 0)
    frame["site"] = [f"site {number}" for number in np.arange(3000) // 50]
    frame["s"] = frame["s"].where(frame["z"].eq(1) | (frame.index // 50 % 3 == 0), 0)
    profile = fit(frame, x_cols=["site", "a", "b"]).report().split("Who is in each stratum")[1].split("</table>")[0]
    rows = re.findall('class="label">([^<]*)</th>', profile)
    assert {"a", "b"} <= set(rows)
    assert len(rows) == 26
