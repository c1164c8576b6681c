"""Fit many ``"glm"`` models to all rows of a Dask table, from sums over partitions. Each pass serves all."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from doubleml_pce._limits import Limit
from doubleml_pce._types import Array
from doubleml_pce.data.partitioned import PartitionedCovariates
from doubleml_pce.learners._base import blocks
from doubleml_pce.learners._encoding import Dummies, find_levels, with_codes
from doubleml_pce.learners._estimators import GLMClassifier
from doubleml_pce.learners._glm import RIDGE, LinearPredictor, Whitening, logistic_losses, newton

#: A loss, minus its gradient and its Hessian, as weighted sums over the intercept and the expanded columns.
Sums = tuple[float, Array, Array]


@dataclass(frozen=True, eq=False)
class Regression:
    """An unfitted learner, which rows it is trained on, and their targets."""

    model: Any
    rows: Array
    target: Array

    def within(self, span: slice) -> tuple[Array, Array]:
        """Return one partition's rows, as bits, and their targets."""
        before, own = np.count_nonzero(self.rows[: span.start]), self.rows[span]
        return np.packbits(own), self.target[before : before + np.count_nonzero(own)]


@dataclass(frozen=True, eq=False)
class _Encoding:
    """The columns of the whole table, so that all partitions' sums line up."""

    levels: dict[int, pd.Index]
    dummies: Dummies

    @classmethod
    def of(cls, x: PartitionedCovariates) -> "_Encoding":
        """Learn the encoding from a made-up table that has every level, each mean, and a gap wherever there is one."""
        sizes = [1 if own.levels is None else max(len(own.levels), 1) for own in x.summaries.values()]
        Limit.PARTITIONED_COLUMNS.require(sum(sizes), "The table")
        columns, rows = {}, np.arange(max(sizes) + 1)
        for (name, own), size in zip(x.summaries.items(), sizes, strict=True):
            column = pd.Series(
                own.total / max(own.seen, 1) if own.levels is None else own.levels[rows % size].astype(object),
                index=rows,
            )
            columns[name] = column.mask((rows == rows[-1]) & (own.seen < x.shape[0]))
        levels = find_levels(table := pd.DataFrame(columns))
        coded = np.asarray(with_codes(table, levels), dtype=float)
        return cls(levels, Dummies(coded, np.ones(len(rows)), np.isin(range(len(sizes)), list(levels))))

    def design(self, x: pd.DataFrame) -> Array:
        expanded = self.dummies(np.asarray(with_codes(x, self.levels), dtype=float))
        design = np.ones((len(x), 1 + expanded.shape[1]))
        design[:, 1:] = expanded
        return design


def _sums(
    encoding: _Encoding, weights: Array | None, asked: list[tuple[Array, Array, Array | None]], x: pd.DataFrame
) -> list[Sums]:
    """Return each regression's sums: the logistic ones at its coefficients or, without any, those of least squares."""
    design, found = encoding.design(x), []
    for bits, target, coef in asked:
        rows = np.flatnonzero(np.unpackbits(bits))
        loss: Any = 0.0
        gradient, hessian = np.zeros(design.shape[1]), np.zeros((design.shape[1],) * 2)
        for some in blocks(len(rows)):
            block, y = design[rows[some]], target[some]
            mass = curvature = np.ones(len(y)) if weights is None else weights[rows[some]]
            if coef is not None:
                mean = expit(link := block @ coef)
                loss, y, curvature = loss + mass @ logistic_losses(link, y), y - mean, mass * mean * (1 - mean)
            gradient += (mass * y) @ block
            block *= np.sqrt(curvature)[:, None]
            hessian += block.T @ block
        found.append((loss, gradient, hessian))
    return found


def _solve(regression: Regression, encoding: _Encoding, names: pd.Index) -> Generator[Array | None, Sums, None]:
    """Fit one model. It yields the coefficients at which it needs the next sums."""
    model, (_, moment, gram) = regression.model, (yield None)
    total, binary = gram[0, 0], isinstance(model, GLMClassifier)
    centre, moments = gram[0, 1:] / total, gram[1:, 1:] / total
    # A column can be constant in these rows without being zero. What is left of its variance is rounding.
    varies = np.diag(moments) - centre**2 > 1e-12 * np.diag(moments)
    rotation = Whitening.from_moments(encoding.dummies, centre * varies, moments * np.outer(varies, varies)).rotation
    back = np.block([[1, -centre @ rotation], [np.zeros((len(centre), 1)), rotation]])
    coef = np.linalg.solve(back.T @ gram @ back, moment @ back)
    if binary:
        mean, start = moment[0] / total, np.r_[logit(moment[0] / total), np.zeros(rotation.shape[1])]
        search, sums = (
            newton(start, steps=200),
            (total * logistic_losses(start[0], mean), moment - mean * gram[0], mean * (1 - mean) * gram),
        )
        coef = next(search)
        try:
            while True:
                loss, gradient, hessian = sums[0] / total, sums[1] @ back / total, back.T @ sums[2] @ back / total
                coef = search.send(
                    (loss + RIDGE * coef @ coef / 2, gradient - RIDGE * coef, hessian + RIDGE * np.eye(len(coef)))
                )
                sums = yield back @ coef
        except StopIteration as end:
            coef, model.classes_ = end.value, np.array([0, 1])
    size = len(centre)
    model.predictor_ = LinearPredictor(
        Whitening(encoding.dummies, np.zeros(size), np.eye(size)), _for_unseen(back @ coef, centre, encoding.dummies)
    )
    model.levels_, model.columns_, model.n_features_in_ = encoding.levels, np.arange(len(names)), len(names)
    model.mean_, model.scale_ = 0.0, 1.0
    if all(isinstance(name, str) for name in names):
        model.feature_names_in_ = names.to_numpy(dtype=object)


def _for_unseen(coef: Array, centre: Array, dummies: Dummies) -> Array:
    """Treat as a fit in memory does what the training rows lack: a gap as their mean, and a level as a gap."""
    slopes, first = coef[1:], len(dummies.numeric)
    for position, column in enumerate(dummies.gaps, start=first):
        slopes[(dummies.factor == column) & (centre == 0)] = slopes[position]
        if centre[position] == 0:
            slopes[position] = (slopes * centre)[:first][dummies.numeric == column].sum()
    return coef


def fit_regressions(
    x: PartitionedCovariates, weights: Array | None, regressions: list[Regression], description: str
) -> None:
    """Fit each regression's model in place."""
    encoding = _Encoding.of(x)
    solvers = {own: _solve(own, encoding, x.columns) for own in regressions}
    wanted = {own: next(solver) for own, solver in solvers.items()}

    def work(span: slice) -> Callable[[pd.DataFrame], list[Sums]]:
        asked = [(*own.within(span), coef) for own, coef in wanted.items()]
        return partial(_sums, encoding, None if weights is None else weights[span], asked)

    while wanted:
        totals: list[Any] = [(0.0, 0.0, 0.0)] * len(wanted)
        for found in x.map(work, description):
            totals = [tuple(map(np.add, total, sums)) for total, sums in zip(totals, found, strict=True)]
        for own, total in zip(list(wanted), totals, strict=True):
            try:
                wanted[own] = solvers[own].send(total)
            except StopIteration:
                del wanted[own]
