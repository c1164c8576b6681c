"""Estimate the bias that the fitted nuisances leave in each effect, without trusting any learner.

The bias is mostly the product of the outcome model's error and the weights' error. Both are projected on the
covariates, and multiplied over pairs of different rows in one test fold. That is a second-order U-statistic, in the
spirit of Liu, Mukherjee and Robins (2020).
"""

from collections.abc import Hashable
from dataclasses import dataclass
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from doubleml_pce._stored import Stored
from doubleml_pce.analyses.audit.leftover_basis import Basis, encoded_width
from doubleml_pce.analyses.comparisons import labelled_strata
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.refits import on_rows
from doubleml_pce.core.seeds import Stream, generator
from doubleml_pce.core.types import Array
from doubleml_pce.data.sites import fold_units
from doubleml_pce.results.estimates import Estimates

#: A longer table is checked on a seeded part: of at most so many values, within these limits on its rows.
MOST_VALUES = 8_000_000
MOST_ROWS = 100_000
_LEAST_ROWS = 2_000
#: In each fold, the variance is estimated from the pairs inside a few batches of rows or clusters.
_BATCH_SIZE = 200
_MOST_BATCHES = 3
#: Each fold's models were trained on the other folds, which makes the estimate vary more than its formula says.
_DEPENDENCE = 1.2
#: A bias is clear from this many of its own standard errors on. With many effects the bar is higher.
CLEAR = 3.0
_MOST_NAMED = 5


@dataclass(frozen=True)
class Leftover(Stored):
    """The estimated bias of one effect."""

    bias: float
    error: float
    #: The covariates that carry the most of it, each with its part.
    carriers: dict[Hashable, float]


def leftover_bias(fit: Fit) -> dict[Hashable, Leftover]:
    """Return each effect's bias by its label, or nothing if the fit has no covariates or is not cross-fitted."""
    plan = fit.plan
    fitted_in_sample = len(plan.splits[0]) == 1 and not set(plan.estimators) <= set(plan.external)
    if fitted_in_sample or not fit.sample.x.shape[1]:
        return {}
    fit, units = _checked_part(fit)
    basis = Basis.of(fit.sample.x)
    by_repetition = []
    for rep, folds in enumerate(fit.plan.splits):
        pairs = [_Pairs(basis, test, units) for _, test in folds if len(test) > 1]
        pairs = [fold for fold in pairs if fold.count > 0]
        if not pairs:
            return {}
        found = []
        for comparison in fit.comparisons.values():
            residuals = comparison.residuals(rep)
            for stratum in comparison.strata:
                score = comparison.score.of(residuals, stratum)
                found.append(_estimate(fit, pairs, *score.error_factors(), fit.sample.mean(score.delta)))
        by_repetition.append(found)
    by_effect = zip(*by_repetition, strict=True)
    return {label: _averaged(basis, found) for label, found in zip(labelled_strata(fit), by_effect, strict=True)}


def _checked_part(fit: Fit) -> tuple[Fit, list[Array]]:
    """Return the record on the rows to check, and for each cluster variable the units that its folds keep whole."""
    sample = fit.sample
    rows = np.flatnonzero(sample.rows())
    most = int(np.clip(MOST_VALUES // encoded_width(sample.x.head(10_000)), _LEAST_ROWS, MOST_ROWS))
    if len(rows) > most:
        rows = np.sort(generator(fit.plan.seed or 0, Stream.AUDIT, 1).choice(rows, most, replace=False))
    units = [codes[rows] for codes in fold_units(sample).values()]
    if len(rows) < len(sample) or sample.storage.is_remote:
        fit = on_rows(fit, rows)
    return fit, units


class _Pairs:
    """The pairs of rows in one test fold that share no cluster."""

    def __init__(self, basis: Basis, rows: Array, units: list[Array]) -> None:
        self.rows = rows
        self.blocks = [block[rows] for block in basis.blocks]
        self.clusterings = [pd.factorize(codes[rows])[0] for codes in units] or [np.arange(len(rows))]
        #: The pairs inside these groups are subtracted (-1) or, having been subtracted twice, added back (1).
        self.left_out = [(-1, codes) for codes in self.clusterings]
        if len(units) == 2:
            first, second = self.clusterings
            self.left_out.append((1, pd.factorize(first * len(rows) + second)[0]))
        self.count = len(rows) ** 2 + sum(sign * int((np.bincount(codes) ** 2).sum()) for sign, codes in self.left_out)

    def total(self, first: Array, second: Array) -> Array:
        """Return, for each column b of the basis, the sum over the pairs (i, j) of b_i b_j first_i' second_j."""
        totals = []
        for block in self.blocks:
            total = ((first @ block) * (second @ block)).sum(axis=0, dtype=float)
            for sign, codes in self.left_out:
                total += sign * _within(block, first, second, codes)
            totals.append(total)
        return np.concatenate(totals)

    def variance(self, first: Array, second: Array) -> float:
        """Return the variance of the sum over all pairs and columns."""
        return sum(self._variance(first, second, codes) for codes in self.clusterings)

    def _variance(self, first: Array, second: Array, codes: Array) -> float:
        count = int(codes.max()) + 1
        # Neighbouring rows may be alike, so the batches are drawn at random.
        position = np.random.default_rng(0).permutation(count)[codes]
        n_batches = ceil(count / _BATCH_SIZE)
        squares = 0.0
        n_pairs = 0
        for batch in range(min(n_batches, _MOST_BATCHES)):
            rows = np.flatnonzero(position % n_batches == batch)
            blocks = [block[rows] for block in self.blocks]
            if count < len(codes):
                terms = _between(blocks, first[:, rows], second[:, rows], pd.factorize(codes[rows])[0])
            else:
                terms = sum(_dense(block @ block.T) for block in blocks) * (first[:, rows].T @ second[:, rows])
            np.fill_diagonal(terms, 0)
            squares += float(((terms + terms.T) ** 2).sum(dtype=float)) / 2
            n_pairs += len(terms) * (len(terms) - 1)
        return squares * count * (count - 1) / max(n_pairs, 1)


def _adding(codes: Array, values: Array) -> sparse.csc_array:
    """Return the matrix that adds up rows by their codes, each times its value."""
    return sparse.csc_array((values, codes, np.arange(len(codes) + 1)))


def _dense(matrix: Array | sparse.sparray) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _between(blocks: list[Any], first: Array, second: Array, codes: Array) -> Any:
    """Return the sum over the pairs of rows, for each pair of groups. Adding up each group first keeps it linear."""
    return sum(
        _dense((_adding(codes, a) @ block) @ (_adding(codes, b) @ block).T)
        for a, b in zip(first, second, strict=True)
        for block in blocks
    )


def _within(block: Array | sparse.sparray, first: Array, second: Array, codes: Array) -> Array:
    """Return the sums of :meth:`_Pairs.total` over the pairs inside each group, a row with itself included."""
    if codes.max() == len(codes) - 1:
        return (first * second).sum(axis=0) @ (block * block)
    products = [(_adding(codes, a) @ block) * (_adding(codes, b) @ block) for a, b in zip(first, second, strict=True)]
    return np.sum([product.sum(axis=0) for product in products], axis=0)


def _estimate(
    fit: Fit, folds: list[_Pairs], weight_errors: Array, outcome_errors: Array, share: float
) -> tuple[Array, float]:
    """Return one repetition's bias by column of the basis, and the standard error of their sum."""
    sample = fit.sample
    scale = float(np.abs(outcome_errors).max()) or 1.0
    first = sample.weigh(weight_errors).astype(np.float32)
    second = sample.weigh(outcome_errors / scale).astype(np.float32)
    bias: Any = 0.0
    variance = 0.0
    for pairs in folds:
        factor = len(pairs.rows) / len(sample) / pairs.count * scale / share
        bias = bias + factor * pairs.total(first[:, pairs.rows], second[:, pairs.rows])
        variance += factor**2 * pairs.variance(first[:, pairs.rows], second[:, pairs.rows])
    return bias, _DEPENDENCE * float(np.sqrt(variance))


def _averaged(basis: Basis, repetitions: tuple[tuple[Array, float], ...]) -> Leftover:
    by_column = np.mean([bias for bias, _ in repetitions], axis=0)
    bias = float(by_column.sum())
    n_covariates = len(basis.covariates)
    # The slice leaves out the intercept.
    parts = np.bincount(basis.sources, by_column, n_covariates)[:n_covariates] / (bias or 1.0)
    leading = [j for j in np.argsort(-parts)[:_MOST_NAMED] if parts[j] > 0]
    # The repetitions share their rows, so averaging is not taken to reduce the error.
    error = float(np.mean([error for _, error in repetitions]))
    return Leftover(bias, error, {basis.covariates[j]: float(parts[j]) for j in leading})


def clear_biases(found: dict[Hashable, Leftover], effects: Estimates) -> list[Hashable]:
    """Return the effects whose bias is both clearly there and larger than their standard error, the worst first."""
    bar = max(CLEAR, -ndtri(0.005 / len(found)))
    in_errors = {}
    for (label, leftover), error, coef in zip(found.items(), effects.se, effects.coef, strict=True):
        is_exact = error <= 1e-9 * abs(coef)
        if not is_exact and abs(leftover.bias) > max(bar * leftover.error, error):
            in_errors[label] = abs(leftover.bias) / error
    return sorted(in_errors, key=lambda label: -in_errors[label])


def carriers(leftover: Leftover) -> str:
    """Say which covariates carry a bias."""
    names = []
    carried = 0.0
    for name, part in leftover.carriers.items():
        names.append(repr(name))
        carried += part
        if carried > 0.75:
            break
    if not names:
        return "No covariate carries it: the models missed the overall level of the outcome and of the weights."
    if carried > 0.5:
        return f"Most of it comes from {', '.join(names)}, which the models did not fully adjust for."
    return f"It is spread over many covariates, led by {', '.join(names)}."
