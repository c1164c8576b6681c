"""A function of a sum of steps in many covariates."""

import numpy as np
import pandas as pd
import pytest

from doubleml_pce.learners.kernels.bases import CurveBasis
from doubleml_pce.learners.kernels.encoding import Encoding, Table
from doubleml_pce.learners.kernels.ridge import Signal
from doubleml_pce.learners.kernels.screen import standardised_scores
from doubleml_pce.learners.kernels.tally import TallySearch

N_ROWS = 3000


def residuals(columns, y):
    return y - columns @ np.linalg.lstsq(columns.astype(float), y, rcond=1e-6)[0]


@pytest.fixture
def x():
    return Table(pd.DataFrame(np.random.default_rng(0).normal(size=(N_ROWS, 10))))


def tally_of(x, mean, sign=1):
    y = sign * (mean + np.random.default_rng(1).normal(size=N_ROWS))
    encoding = Encoding.of(x, range(10))
    interactions = standardised_scores(residuals(CurveBasis.of(encoding, x[encoding])(x), y))
    return TallySearch(encoding, x[encoding]).find(np.arange(N_ROWS), Signal(y, np.ones(N_ROWS)), interactions)


def flagged(x):
    return 2.0 * ((x.frame.iloc[:, :5].abs() > 1).sum(axis=1) >= 2).to_numpy()


def test_it_spans_a_count_that_passes_a_bar_and_leaves_out_a_column_that_only_adds(x):
    own_effect = (x.numbers(7) > 0).astype(float)
    tally = tally_of(x, flagged(x) + own_effect)
    assert set(tally.basis.columns[tally.basis.heights.any(axis=1)]) == {0, 1, 2, 3, 4}
    # Any sum of effects of single covariates leaves over a third.
    assert residuals(tally.basis(x), flagged(x)).var() < 0.12 * flagged(x).var()


def test_the_sign_of_the_target_does_not_matter(x):
    left = [residuals(tally_of(x, flagged(x), sign).basis(x), flagged(x)) for sign in (1, -1)]
    np.testing.assert_allclose(*left, atol=1e-4)


def test_one_step_is_no_tally(x):
    assert tally_of(x, 1.0 * (x.numbers(0) > 0.5)) is None
