"""Weigh a term that a model might take, by its Bayes factor."""

from dataclasses import dataclass

import numpy as np

from doubleml_pce.core.types import Array
from doubleml_pce.learners.auto.ridge import GroupRidge
from doubleml_pce.learners.auto.terms import Term

#: Prior variances of a new term, as multiples of its sampling variance; equally likely. A wider range is ready
#: for very weak and very strong terms, and lowers the evidence for any one of them.
_SIZES = 4.0 ** np.arange(1, 7)


@dataclass(frozen=True)
class Candidate:
    """A shortlisted term, its kind, and how many others of that kind it was picked from."""

    term: Term
    kind: str
    rivals: float
    #: The log Bayes factor lost by having chosen where a step lies.
    cost: float = 0.0


def strongest(values: Array, count: int, least: float) -> list[int]:
    """Return the positions of up to ``count`` largest values that exceed ``least``."""
    return [int(i) for i in np.argsort(-values, kind="stable")[:count] if values[i] > least]


def log_evidence(z2: Array) -> Array:
    """Return the log Bayes factors of single columns, from their squared z statistics."""
    return _log_mean_exp((z2[..., None] * _SIZES / (1 + _SIZES) - np.log1p(_SIZES)) / 2)


def _log_mean_exp(values: Array) -> Array:
    top = values.max(axis=-1)
    return top + np.log(np.exp(values - top[..., None]).sum(axis=-1) / len(_SIZES))


def weigh(score: Array, information: Array, inflation: float) -> tuple[float, float]:
    """Return a term's log Bayes factor, and its likeliest prior variance."""
    if len(score) == 1:
        values = np.maximum(information[0], 1e-6)
    else:
        values, vectors = np.linalg.eigh(information)
        values = np.maximum(values, 1e-6)
        score = score @ vectors
    variances = _SIZES / values[-1]
    ratios = variances[:, None] * values
    evidence = (score**2 / inflation * variances[:, None] / (1 + ratios) - np.log1p(ratios)).sum(axis=1) / 2
    return float(_log_mean_exp(evidence)), float(variances[evidence.argmax()])


def variance_inflation(model: GroupRidge, residualised: Array, score: Array, information: Array) -> Array:
    """Return how far clusters and unequal noise raise each statistic's variance; chance would otherwise look real."""
    clustered = np.ones(len(score)) if model.clustering is None else model.clustering.inflation(residualised)
    if model.problem.binary:
        return clustered
    errors = (model.score / model.information)[:, None] - residualised * score / np.maximum(information, 1e-9)
    leverage = residualised**2
    squares = errors**2
    expected = (model.information @ leverage) * (model.information @ squares) / model.information.sum()
    return clustered * np.maximum(model.information @ (leverage * squares) / (expected + 1e-12), 1.0)
