"""Tables through maketables."""

import re

import maketables
import numpy as np
import pytest
from simulation import draw, fit

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData


def cells(table):
    return [cell.text for row in table.make(type="docx").tables[0].rows for cell in row.cells]


def test_models_and_estimates_are_columns(card):
    clustered = fit(draw(900, 0, clusters={"g": 45}), cluster_cols="g")
    table = maketables.ETable([card, clustered.effects(), card.shares])
    tex, html = table.make(type="tex"), table.make(type="gt").as_raw_html()
    for words in (
        "lwage",
        "3,010",
        "900",
        "never-takers",
        f"{card.coef[0]:.3f}",
        f"({card.se[0]:.3f})",
        "Share of the",
    ):
        assert words in tex and words in html and any(words in cell for cell in cells(table))
    assert "45" in cells(maketables.ETable([clustered])) and "R^2" not in tex


def test_a_ratio_has_its_own_standard_error_and_interval(card):
    ratios = card.effects("ratio")
    table = ratios.__maketables_coef_table__
    np.testing.assert_allclose(
        table[["b", "se", "ci95l"]].T, [ratios.coef, ratios.coef * ratios.se, ratios.confint().iloc[:, 0]]
    )
    assert "ratio" in ratios.__maketables_depvar__


@pytest.mark.parametrize("labels", [None, {"compliers": "Movers"}])
def test_no_name_becomes_latex(df, labels):
    frame = df.rename(columns={"y": "net_pay $ & %"}).assign(town=np.resize(["a_b: #1", "\\input{x}"], len(df)))
    pce = DoubleMLPCE(DoubleMLPCEData(frame, "net_pay $ & %", "z", "s"), "glm", "glm", "glm", random_state=0).fit(
        audit=False
    )
    tex = maketables.ETable([pce, pce.gate("town"), pce.means], labels=labels).make(type="tex")
    assert "net pay dollar and percent" in tex and "compliers, a b, no. 1" in tex and "compliers, arm 1" in tex
    assert not re.search(r"[_#$%]|\\input", tex)
