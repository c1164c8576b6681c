"""A stored result holds no column that its analysis did not use."""

import pickle

import pandas as pd
import pytest

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, MeanDifference, pool
from doubleml_pce.datasets import load_card

pytestmark = pytest.mark.filterwarnings("ignore:Small stratum")
ANALYSES = {
    "effects": lambda pce: pce.effects(),
    "shares": lambda pce: pce.shares,
    "groups": lambda pce: pce.gate("black"),
    "formula": lambda pce: pce.cate("age"),
    "constant": lambda pce: pce.cate("1"),
    "basis": lambda pce: pce.cate(pd.DataFrame({"one": 1.0}, index=pce.principal_scores.index)),
    "grid": lambda pce: pce.sensitivity(MeanDifference, delta1=[-0.3, 0, 0.3]),
    "bounds": lambda pce: pce.bounds(sharpen=False),
    "quantiles": lambda pce: pce.quantiles([0.5]),
    "population": lambda pce: pce.target("treated"),
    "late": lambda pce: pce.late(),
    "prediction": lambda pce: pce.cate("age").predict({"age": [30]}),
    "pooled": lambda pce: pool([pce, pce]),
    "report": lambda pce: pce.report(),
    "instrument": lambda pce: pce.test_exclusion_restriction(),
}


@pytest.fixture(scope="module")
def pce():
    df = load_card("DataFrame", baseline_only=True)
    df["email"] = [f"person{row}@example.org" for row in range(len(df))]
    # The index may identify people too.
    df.index = df["email"].rename(None)
    data = DoubleMLPCEData(df, "lwage", "nearc4", "college", ["age", "black"])
    return DoubleMLPCE(data, "glm", "glm", "glm", n_folds=1).fit()


@pytest.mark.parametrize("name", ANALYSES)
def test_an_unused_column_is_not_stored(pce, name):
    result = ANALYSES[name](pce)
    stored = pickle.dumps(result)
    assert b"@example.org" not in stored
    assert str(pickle.loads(stored)) == str(result)


def test_stored_results_still_answer(pce):
    grid, line = ANALYSES["grid"](pce), ANALYSES["formula"](pce)
    stored_grid, stored_line = pickle.loads(pickle.dumps((grid, line)))
    ages = pd.DataFrame({"age": [25, 30]})
    pd.testing.assert_frame_equal(stored_line.predict(ages).summary, line.predict(ages).summary)
    pd.testing.assert_frame_equal(stored_grid.tipping_points(), grid.tipping_points())
    pd.testing.assert_frame_equal(stored_grid.yardstick(), grid.yardstick())
