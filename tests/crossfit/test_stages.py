"""Tables of nuisances other than the model's own: extra features, later stages, and seeds."""

from dataclasses import dataclass

import joblib
import numpy as np
import pytest
from simulation import fit
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

from doubleml_pce.crossfit.jobs import cross_fit
from doubleml_pce.crossfit.nuisances.outcome_mean import OutcomeMean
from doubleml_pce.learners.adapters.training_set import TrainingSet


@dataclass(frozen=True, eq=False)
class GivenMediator(OutcomeMean):
    key = "given m"

    def features(self, sample):
        return {"m": sample.x["a"].to_numpy() * sample.x["b"].to_numpy()}


@dataclass(frozen=True, eq=False)
class NestedMean(OutcomeMean):
    key, needs = "nested", ("given m",)

    def training_set(self, sample, rows, fitted_fold, seed):
        return TrainingSet(rows, fitted_fold.predict("given m", rows))


@pytest.mark.xdist_group("dask")
@pytest.mark.parametrize("backend", ["sequential", "threading", "loky", "dask"])
@pytest.mark.slow
def test_a_later_stage_learns_from_the_same_folds_earlier_model(df, backend, request):
    pce, frame = fit(df, n_rep=2), df.assign(m=df["a"] * df["b"])
    record = pce._results.fit
    table = [NestedMean(0, 0, LinearRegression()), GivenMediator(1, 1, LinearRegression())]
    if backend == "dask":
        request.getfixturevalue("client")
    with joblib.parallel_config(backend=backend):
        found = cross_fit(record.sample, record.plan.with_entries(table), 2, description="Stages").predictions
    for rep, folds in enumerate(pce.smpls):
        for train, test in folds:
            treated, controls = (frame.iloc[train].query(f"z == {arm} and s == {arm}") for arm in (1, 0))
            first = LinearRegression().fit(treated[["a", "b", "m"]], treated["y"])
            second = LinearRegression().fit(controls[["a", "b"]], first.predict(controls[["a", "b", "m"]]))
            np.testing.assert_allclose(found["nested"][test, rep], second.predict(frame.iloc[test][["a", "b"]]))


def test_a_seed_follows_the_key_and_not_the_table(df):
    record, forest = fit(df)._results.fit, RandomForestRegressor(3)
    entries = [GivenMediator(1, 1, forest), OutcomeMean(1, 1, forest), OutcomeMean(0, 0, forest)]
    whole = cross_fit(record.sample, record.plan.with_entries(entries)).predictions
    for entry in entries:
        alone = cross_fit(record.sample, record.plan.with_entries([entry])).predictions
        np.testing.assert_array_equal(alone[entry.key], whole[entry.key])
    assert len({entry.seed_key for entry in entries}) == 3
