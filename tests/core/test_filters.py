"""Warnings are filtered in one thread at a time, and never for good."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from simulation import draw, fit
from sklearn.base import BaseEstimator, RegressorMixin

from doubleml_pce.core.filters import ignoring_warnings, raising_warnings


def texts(caught):
    return [str(warning.message) for warning in caught]


def test_a_filter_holds_in_its_own_thread_and_block_only():
    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(1) as other:
        warnings.simplefilter("always")
        before = list(warnings.filters)
        with ignoring_warnings():
            warnings.warn("ignored", stacklevel=1)
            other.submit(warnings.warn, "other thread").result()
        with ignoring_warnings("Sending"):
            warnings.warn("Sending large graph", stacklevel=1)
            warnings.warn("other text", stacklevel=1)
        with raising_warnings(FutureWarning):
            other.submit(warnings.warn, "not raised", FutureWarning).result()
            warnings.warn("other category", stacklevel=1)
            with pytest.raises(FutureWarning):
                warnings.warn("raised", FutureWarning, stacklevel=1)
        assert warnings.filters == before
    assert texts(caught) == ["other thread", "other text", "not raised", "other category"]


def test_a_filter_that_another_library_puts_back_does_nothing():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with ignoring_warnings():
            copied = list(warnings.filters)
        warnings.filters[:] = copied
        warnings.warn("later", stacklevel=1)
    assert texts(caught) == ["later"]


#: By a learner's name, the event that it sets when it is fitted, and the one that it then waits for.
MEETINGS = {}


class Waiting(RegressorMixin, BaseEstimator):
    def __init__(self, name=None):
        self.name = name

    def fit(self, X, y):
        if self.name in MEETINGS:
            arrived, released = MEETINGS[self.name]
            arrived.set()
            assert released.wait(60)
            warnings.warn("from the learner", stacklevel=1)
        self.mean_ = np.mean(y)
        return self

    def predict(self, X):
        return np.full(len(X), self.mean_)


def test_overlapping_refit_bootstraps_are_quiet_and_leave_warnings_on(monkeypatch):
    first, second = (fit(draw(400, 0), Waiting(name), "glm", "glm") for name in "ab")
    first_inside, second_inside, first_done = (threading.Event() for _ in range(3))
    monkeypatch.setitem(MEETINGS, "a", (first_inside, second_inside))
    monkeypatch.setitem(MEETINGS, "b", (second_inside, first_done))
    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(2) as threads:
        warnings.simplefilter("always")
        early = threads.submit(first.compare_estimators, 2)
        assert first_inside.wait(60)
        warnings.warn("meanwhile", stacklevel=1)
        late = threads.submit(second.compare_estimators, 2)
        early.result()
        first_done.set()
        late.result()
        warnings.warn("afterwards", stacklevel=1)
    assert texts(caught) == ["meanwhile", "afterwards"]
