"""An assumption that the data refute is refused, and one that they merely do not support is not."""

import re

import numpy as np
import pandas as pd
import pytest
from messages import codes, refused
from simulation import draw, fit, truth

from doubleml_pce import DefierRatio, MeanDifference, Monotonicity, PCEScore

pytestmark = pytest.mark.filterwarnings("ignore::doubleml_pce.PCEWarning")


def test_a_clearly_negative_share_is_refused_and_the_remedy_works():
    frame = draw(3000, 0)
    frame["s"] = 1 - frame["s"]
    with refused("negative_share", naming=["z", "s"]) as caught:
        fit(frame)
    [offered] = re.findall(r"score=(PCEScore\(.*?\)\))", str(caught.value))
    defiers = fit(frame, score=eval(offered, {"PCEScore": PCEScore, "Monotonicity": Monotonicity})).effects()["defiers"]
    assert abs(defiers.coef[0] - truth()[0]) < 4 * defiers.se[0]


def test_a_treatment_that_does_not_move_s_is_not_refused():
    for seed in range(8):
        pce = fit(draw(500, seed, first_stage=0.0))
        assert len(pce.notes) == 1
        ends = pce.bounds().summary
        assert (ends["lower"] <= ends["upper"]).all()


def test_bounds_that_clearly_cross_are_refused():
    rng = np.random.default_rng(19)
    x, z = rng.integers(2, size=(2, 4000))
    s = rng.random(4000) < np.where(z, np.where(x, 0.5, 0.9), np.where(x, 0.7, 0.2))
    pce = fit(pd.DataFrame({"y": np.where(s, 6 * x + rng.normal(size=4000), np.nan), "z": z, "s": s, "x": x}))
    for sharpen in (True, False):
        with refused("crossed_bounds", naming="s"):
            pce.bounds(sharpen=sharpen)
    frame = pce._dml_data.data
    for group, direction in enumerate(["increasing", "decreasing"]):
        alone = fit(frame[frame["x"] == group], x_cols=[], score=PCEScore(Monotonicity(direction)))
        low, high = alone.bounds().confint().iloc[0]
        assert low <= 0 <= high


def test_a_value_that_is_inadmissible_beyond_chance_is_refused():
    pce = fit(draw(3000, 0, binary=True))
    for model in (DefierRatio(0.8), MeanDifference(delta1=3)):
        with refused("inadmissible"):
            pce.under(model)
    for model in (DefierRatio(0.05), MeanDifference(delta1=0.05)):
        assert "inadmissible" not in codes(pce.under(model).notes)


def test_a_monotonicity_without_a_direction_keeps_the_fits():
    frame = draw(1500, 0)
    pce = fit(frame.assign(s=1 - frame["s"]), score=PCEScore(Monotonicity("decreasing")))
    pd.testing.assert_frame_equal(pce.under(Monotonicity(theta=2)).summary, pce.summary)
    assert PCEScore(Monotonicity()).strata_model.direction == "increasing"
