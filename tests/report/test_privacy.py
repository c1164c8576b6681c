"""No value that under ten rows have is on the page, whichever warning the data cause."""

import numpy as np
import pandas as pd
import pytest
from pages import Page
from simulation import draw, model

from doubleml_pce.core.notes import Symptom

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")]
N = 600


def planted(values, *secrets):
    column = pd.Series(np.resize(values, N))
    column = column.astype(object if isinstance(secrets[0], str) else float)
    column[3 : 2 + len(secrets) + 1] = secrets
    return column


#: For each way to plant a secret: the columns, the secret, and the warning that it causes.
PLANTS = {
    "identifier": ({"name": [f"person{number}" for number in range(N)]}, "person1", None),
    "outlier": ({"y": lambda frame: frame["y"].mask(frame.index == 317, 731.29)}, "labelled 317", "dominant_row"),
    "seen once": ({"load": planted([np.nan], 73129.0)}, "73,129", None),
    "differs once": ({"load": planted([0.0], 600 * 731.0)}, "731", None),
    "rare level": ({"town": planted(["A", "B"], *["Smallville"] * 9)}, "Smallville", None),
}


@pytest.mark.parametrize("name", PLANTS)
def test_planted_values_stay_off_the_page(name):
    columns, secret, symptom = PLANTS[name]
    pce = model(draw(N, 0)[["a", "z", "s", "y"]].assign(**columns), x_cols=None).fit(audit=False)
    page = Page(pce.report())
    assert secret not in page.text + page.figure_text
    if symptom is not None:
        [heading] = {note.heading for note in pce.notes if note.code == symptom}
        assert heading in page.section("Warnings")


def test_a_rare_level_of_s_is_not_named():
    frame = draw(N, 0)
    frame["s"] = frame["s"].map({0: "none", 1: "some"}).mask((frame.index < 12) & frame["z"].eq(1), "overdose")
    assert 0 < frame["s"].eq("overdose").sum() < 10
    page = Page(model(frame, s_levels=["none", "some", "overdose"]).fit(audit=False).report())
    assert "overdose" not in page.text + page.figure_text
    assert "(rare level 3)" in page.text


def test_a_warning_is_withheld_unless_it_is_known_to_be_safe():
    assert "Jane" not in Symptom("knots", "Knots")("Jane is beyond the knots.").publishable
    assert "Jane" not in Symptom("failure", "Failure")("Jane broke it.").for_comparison("z=1", 1).publishable
