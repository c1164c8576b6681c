"""Fit the ``"glm"`` models of many folds and nuisances together, so that each pass over the table serves them all."""

import copy
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import BaseEstimator

from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.worker import FoldModels, Job, Workload
from doubleml_pce.learners.adapters.training_set import TrainingSet
from doubleml_pce.learners.encoding import Dummies
from doubleml_pce.learners.estimators import GLMClassifier, GLMRegressor
from doubleml_pce.learners.glm.regression import LinearPredictor, Whitening
from doubleml_pce.learners.glm.search import Hessian, Search, whitening_from
from doubleml_pce.learners.glm.sums import Request, Sums, part_links, part_sums

#: What ``fit_fold`` returns for a job.
Fitted = tuple[Job, dict[str, tuple[Array, BaseEstimator, str]]]
#: Given the span of a part of the table, it returns the function to run on that part's coded rows.
Work = Callable[[slice], Callable[[Array], Any]]


@dataclass(frozen=True, eq=False)
class CodedTable:
    """Covariates as numbers, in memory or in partitions, with one encoding for all rows."""

    #: The covariates' names, and the positions of those that are used.
    names: pd.Index
    columns: Array
    levels: dict[int, pd.Index]
    dummies: Dummies
    #: Yields the result of some work for each part of the table, in the order of the rows.
    map: Callable[[Work], Iterable[Any]]


def is_joint(chain: tuple[str, ...], table: dict[str, Nuisance]) -> bool:
    """Say whether a chain of nuisances is one plain regression, or one mean."""
    nuisance = table[chain[0]]
    plain = type(nuisance.learner) in (GLMRegressor, GLMClassifier, type(None))
    return len(chain) == 1 and plain and nuisance.reported and not (nuisance.shape or nuisance.weighs_records)


class _Regression(FoldModels):
    """One nuisance on one fold. Setting it up only notes what its learner is to be trained on."""

    def __init__(self, workload: Workload, job: Job) -> None:
        super().__init__(workload, job, None)
        [self.key] = job.keys
        self.trouble = self.fit(workload.plan.table[self.key])
        self.model = self.models[self.key]

    def train(self, key: str, model: BaseEstimator, records: TrainingSet, keywords: dict[str, Any]) -> BaseEstimator:
        order = np.argsort(records.rows, kind="stable")
        self.rows = records.rows[order].astype(np.min_scalar_type(len(self.workload.sample)))
        self.logistic = isinstance(model, GLMClassifier)
        model.mean_ = 0.0 if self.logistic else float(records.target.mean())
        model.scale_ = 1.0 if self.logistic else float(records.target.std())
        target = records.target[order]
        self.target = target.astype(bool) if self.logistic else (target - model.mean_) / model.scale_
        return model

    def request(self, span: slice, coef: Array, logistic: bool, group: Hashable) -> Request:
        bits, inside = _bits(self.rows, span)
        return Request(bits, self.target[inside], coef, logistic, group)

    def group(self, hessian: Hessian) -> Hashable:
        """Return what the regressions that share a Hessian's products have in common."""
        return {Hessian.NONE: None, Hessian.SHARED: (self.key, self.job.rep), Hessian.EXACT: self.job}[hessian]

    def result(self, values: Array) -> Fitted:
        return self.job, {self.key: (values, self.model if self.workload.store_models else None, self.trouble)}


def _bits(rows: Array, span: slice) -> tuple[Array, slice]:
    """Mark, with one bit a row of a span, some sorted rows. Also say which of them lie in it."""
    inside = slice(*np.searchsorted(rows, np.array([span.start, span.stop], dtype=rows.dtype)))
    marked = np.zeros(span.stop - span.start, dtype=bool)
    marked[rows[inside] - rows.dtype.type(span.start)] = True
    return np.packbits(marked), inside


def fit_jointly(workload: Workload, jobs: list[Job], table: CodedTable, only_unique: bool) -> Iterator[Fitted]:
    """Yield what ``fit_fold`` would, for jobs of one nuisance each.

    With ``only_unique``, leave out a job whose predictions its rows do not determine, as under separation.
    """
    regressions = []
    for job in jobs:
        regression = _Regression(workload, job)
        if regression.model is None:
            yield regression.result(regression.predict(regression.key, regression.test))
        else:
            regressions.append(regression)
    if not regressions:
        return
    searches = _started(regressions, table, workload.sample.weights, only_unique)
    coefs = {
        regression: _for_unseen(search.coef, search.centre, table.dummies)
        for regression, search in _solved(searches, table, workload.sample.weights, only_unique).items()
    }
    for regression, link in _test_links(coefs, table):
        model = regression.model
        if workload.store_models:
            _complete(model, coefs[regression], searches[regression].centre, table)
        yield regression.result(expit(link) if regression.logistic else model.mean_ + model.scale_ * link)


def _summed(table: CodedTable, weights: Array | None, requests: Callable[[slice], list[Request]]) -> list[Sums]:
    """Make one pass over the table."""

    def work(span: slice) -> Callable[[Array], list[Sums]]:
        return partial(part_sums, table.dummies, None if weights is None else weights[span], requests(span))

    return reduce(lambda totals, found: list(map(Sums.plus, totals, found)), table.map(work))


def _started(
    regressions: list[_Regression], table: CodedTable, weights: Array | None, only_unique: bool
) -> dict[_Regression, Search]:
    """Start each search from the products of its rows, which all regressions of a repetition share."""
    zero = np.zeros(1 + len(table.dummies.factor))

    def requests(span: slice) -> list[Request]:
        size = span.stop - span.start
        all_rows = Request(np.packbits(np.ones(size, dtype=bool)), np.zeros(size, bool), zero, False, first_rep)
        return [all_rows, *(regression.request(span, zero, False, regression.job.rep) for regression in regressions)]

    first_rep = regressions[0].job.rep
    whole, *found = _summed(table, weights, requests)
    # Training rows that span less than the table leave the predictions for some other rows open.
    rank = whitening_from(table.dummies, whole.hessian).rotation.shape[1]
    searches = {
        regression: Search(table.dummies, sums, regression.logistic)
        for regression, sums in zip(regressions, found, strict=True)
    }
    return {regression: search for regression, search in searches.items() if search.rank == rank or not only_unique}


def _solved(
    searches: dict[_Regression, Search], table: CodedTable, weights: Array | None, only_unique: bool
) -> dict[_Regression, Search]:
    """Run the searches side by side, and return those that ended."""
    steps = {regression: search.steps() for regression, search in searches.items()}
    answers: dict[_Regression, Any] = dict.fromkeys(searches)
    solved = {}
    while True:
        wanted = {}
        for regression, sums in answers.items():
            try:
                point = steps[regression].send(sums)
            except StopIteration:
                solved[regression] = searches[regression]
                continue
            if not (only_unique and searches[regression].separated):
                wanted[regression] = point
        if not wanted:
            return solved
        answers = dict(zip(wanted, _summed(table, weights, partial(_requests, wanted)), strict=True))


def _requests(wanted: dict[_Regression, tuple[Array, Hessian]], span: slice) -> list[Request]:
    return [
        regression.request(span, coef, regression.logistic, regression.group(hessian))
        for regression, (coef, hessian) in wanted.items()
    ]


def _test_links(coefs: dict[_Regression, Array], table: CodedTable) -> Iterator[tuple[_Regression, Array]]:
    """Yield each regression with its predictions for its test rows, on the link scale."""
    if not coefs:
        return
    tests = {regression.job[1:]: np.sort(regression.test) for regression in coefs}
    stacked = np.array(list(coefs.values()))

    def work(span: slice) -> Callable[[Array], list[Array]]:
        bits = {fold: _bits(test, span)[0] for fold, test in tests.items()}
        return partial(part_links, table.dummies, stacked, [bits[regression.job[1:]] for regression in coefs])

    for regression, *pieces in zip(coefs, *table.map(work), strict=True):
        link = np.empty(len(regression.test))
        link[np.argsort(regression.test, kind="stable")] = np.concatenate(pieces)
        yield regression, link


def _for_unseen(coef: Array, centre: Array, dummies: Dummies) -> Array:
    """Treat what the training rows lack as a single fit does.

    A missing number counts as their mean, and a level that they lack counts as missing.
    """
    slopes = coef[1:]
    first = len(dummies.numeric)
    for position, column in enumerate(dummies.incomplete, start=first):
        slopes[(dummies.factor == column) & (centre == 0)] = slopes[position]
        if centre[position] == 0:
            slopes[position] = (slopes * centre)[:first][dummies.numeric == column].sum()
    return coef


def _complete(model: BaseEstimator, coef: Array, centre: Array, table: CodedTable) -> None:
    """Make a learner a fitted one."""
    # In new rows, a missing value of a column that was complete stands for the mean of the training rows.
    dummies = copy.copy(table.dummies)
    shift = np.zeros(len(centre))
    complete = np.flatnonzero(~np.isin(dummies.numeric, dummies.incomplete))
    shift[complete] = centre[complete]
    dummies.means = dummies.means + shift[: len(dummies.means)]
    model.predictor_ = LinearPredictor(Whitening(dummies, -shift, coef[1:, None]), np.array([coef[0], 1.0]))
    model.levels_ = table.levels
    model.columns_ = table.columns
    model.corrections_ = ()
    model.n_features_in_ = len(table.names)
    if isinstance(model, GLMClassifier):
        model.classes_ = np.array([0, 1])
    if all(isinstance(name, str) for name in table.names):
        model.feature_names_in_ = table.names.to_numpy(dtype=object)
