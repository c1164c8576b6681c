"""Choose the scale on which the centre and the spread of a continuous S are modelled.

That is usually its normal score. But ranks have sampling noise of their own, and if an earlier measurement predicts S
closely, that noise is as large as what is left to predict. S itself then serves better.
"""

from dataclasses import replace

import numpy as np

from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Sample

#: S is closely predicted if a linear fit leaves less than this part of its variance.
_CLOSE = 0.1
#: That fit is on about so many rows of an arm, and on the covariates that go best with S.
_ROWS = 2000
_MOST_COVARIATES = 10
_ROWS_PER_COVARIATE = 20


def is_closely_predicted(sample: Sample, arms: list[int]) -> bool:
    """Say whether a linear fit predicts S closely in the arms where it varies, and better than its normal score."""
    targets = np.column_stack([sample.intermediate, np.asarray(sample.s_scores)])
    of_s, of_score = np.mean([_unexplained(sample, z, targets) for z in arms], axis=0)
    return bool(of_s < min(_CLOSE, of_score))


def on_own_scale(sample: Sample, arms: list[int]) -> Sample:
    """Return the sample whose scores are the values of S, standardised in each arm."""
    s = sample.intermediate
    standardised = np.zeros(len(sample))
    for z in arms:
        rows = sample.rows(z)
        deviations = s - sample.mean(s, rows)
        standardised[rows] = deviations[rows] / np.sqrt(sample.mean(deviations**2, rows))
    return replace(sample, s_scores=standardised)


def _unexplained(sample: Sample, z: int, targets: Array) -> Array:
    """Return the part of each target's variance in an arm that a linear fit leaves."""
    rows = np.flatnonzero(sample.rows(z))
    rows = rows[:: 1 + len(rows) // _ROWS]
    numbers = sample.x.take(rows).select_dtypes("number")
    x = np.nan_to_num((numbers - numbers.mean()).to_numpy(dtype=float))
    x /= np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    centred = targets[rows] - targets[rows].mean(axis=0)
    n_kept = min(_MOST_COVARIATES, len(rows) // _ROWS_PER_COVARIATE, x.shape[1])
    if not n_kept or not np.ptp(centred, axis=0).all():
        return np.ones(targets.shape[1])
    best = x[:, np.argsort(-np.abs(centred[:, 0] @ x))[:n_kept]]
    errors = centred - best @ np.linalg.lstsq(best, centred, rcond=None)[0]
    return np.asarray(errors.var(axis=0) / centred.var(axis=0))
