"""A learner that changes its input in place gives what its copying twin gives, and harms nothing else."""

import numpy as np
import pandas as pd
import pytest
from simulation import draw
from sklearn.linear_model import LinearRegression, Ridge

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, PCEScore, StrataCorrelation


class Doubling(Ridge):
    """Works on twice the covariates, which it makes in place or in a copy."""

    def __init__(self, in_place=True):
        super().__init__()
        self.in_place = in_place

    def doubled(self, x):
        x = x if self.in_place else x.copy()
        x *= 2
        return x

    def fit(self, x, y):
        super().fit(self.doubled(x), y)
        if self.in_place:
            y[:] = 0
        return self

    def predict(self, x):
        return super().predict(self.doubled(x))


@pytest.mark.parametrize("design", ["plain", "stacked", "continuous S"])
def test_a_learner_may_change_its_input(design):
    frame = draw(600, 0)
    options = {}
    if design == "continuous S":
        frame["s"] = frame["z"] + frame["a"] + np.random.default_rng(0).normal(size=len(frame))
        options = {"score": PCEScore(StrataCorrelation(0.5))}
    data = DoubleMLPCEData(frame, "y", "z", "s", ["a", "b"], s_continuous=bool(options))
    before = data._sample.x.copy()

    def fitted(in_place):
        learner = [Doubling(in_place), LinearRegression()] if design == "stacked" else Doubling(in_place)
        return DoubleMLPCE(data, learner, "glm", "glm", random_state=0, **options).fit(audit=False, store_models=True)

    np.testing.assert_allclose(fitted(True).coef, fitted(False).coef)
    pd.testing.assert_frame_equal(data._sample.x, before)
