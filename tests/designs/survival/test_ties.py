"""Censoring that is tied or heaped, the limit on rows times bins, and the warnings about follow-up."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from messages import refused
from simulation import fit, model

from doubleml_pce import PCEWarning
from doubleml_pce.designs.survival.score import TimeGrid, still_followed

OPTIONS = {"ml_c": "glm", "event_col": "e", "n_folds": 1}


def study(n, follow_up, rate=0.2):
    """Everyone complies. The covariate is constant, so that the fit uses bins where Kaplan and Meier need none."""
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=n)
    time, lost = follow_up(rng, rng.exponential(1 / rate, n))
    return pd.DataFrame({"y": np.minimum(time, lost), "e": time <= lost, "z": z, "s": z, "a": 1.0})


def study_end(rng, time):
    return time, np.where(rng.random(len(time)) < 0.8, 2.0, 5.0)


def visits(rng, time):
    time, lost = study_end(rng, time)
    return time, lost + rng.uniform(-0.01, 0.01, len(time))


def spread(rng, time):
    return time, rng.uniform(0, 6, len(time))


def whole(a_year):
    return lambda rng, time: [np.ceil(times * a_year) / a_year for times in spread(rng, time)]


@pytest.mark.parametrize("horizon", [4, 4.5])
@pytest.mark.parametrize(
    ("follow_up", "tolerance"),
    [(study_end, 1e-4), (whole(12), 1e-4), (visits, 0.15), (whole(365), 0.15)],
    ids=["study's end", "months", "visits", "days"],
)
def test_survival_is_kaplan_and_meiers_however_censoring_is_tied(follow_up, tolerance, horizon):
    frame = study(10_000, follow_up)
    found = fit(frame, horizon=horizon, **OPTIONS).survival([2, horizon], arm=0)
    control = frame[frame["z"] == 0]
    curve = sm.SurvfuncRight(control["y"], control["e"])
    expected = curve.surv_prob[np.searchsorted(curve.surv_times, [2, horizon], side="right") - 1]
    assert (np.abs(found.coef - expected) < tolerance * found.se).all()


@pytest.mark.parametrize("n_bins", [2, 20])
@pytest.mark.parametrize(("n", "follow_up"), [(200, spread), (100_000, spread), (2000, whole(150))])
def test_censoring_that_is_spread_out_adds_no_bins(n, follow_up, n_bins):
    frame = study(n, follow_up)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PCEWarning)
        grid = model(frame, horizon=4, n_bins=n_bins, **OPTIONS)._design.outcome.grid
    np.testing.assert_array_equal(grid.starts, TimeGrid.of(grid.times, 4, n_bins).starts)


def test_too_many_rows_times_bins_are_refused_before_fitting():
    with refused("over_limit"):
        model(study(200_000, spread), horizon=4, n_bins=2000, **OPTIONS)


def test_the_chance_of_being_followed_puts_events_first_at_a_tie():
    time = np.array([1, 2, 2, 3, 4])
    censored = np.array([False, True, False, True, False])
    found = still_followed(time, censored, np.ones(5), np.array([0, 2, 2.5, 3.5, 9]))
    np.testing.assert_allclose(found, [1, 1, 2 / 3, 1 / 3, 1 / 3])


@pytest.mark.parametrize("dropout", [0, 0.2])
def test_a_cell_in_which_nearly_all_die_is_not_nearly_empty(dropout):
    frame = study(1000, lambda rng, time: (time, np.where(rng.random(len(time)) < dropout, 0.5, 5)), rate=2)
    assert (frame["y"] >= 4).sum() < 10
    with warnings.catch_warnings():
        warnings.simplefilter("error", PCEWarning)
        model(frame, horizon=4, **OPTIONS)
