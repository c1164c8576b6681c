"""Weighted sums of covariates along which a target may have structure that no few covariates show."""

import numpy as np

from doubleml_pce.core.types import Array

#: A covariate gets a column for its own part if the others leave under this part of its variance unexplained.
_NEARLY_DETERMINED = 0.1
#: With less left, it is a function of the others up to rounding.
_DETERMINED = 1e-5
#: A sum is left out if it is so correlated with an earlier column.
_ALIKE = 0.97
#: So many principal Hessian directions are tried for each target.
_CURVED_DIRECTIONS = 2
#: Their curvature must be this many times the largest that noise gives.
_BEYOND_NOISE = 1.3
_MOST_DIRECTIONS = 10


def find_directions(values: Array, is_number: Array, targets: list[Array]) -> Array:
    """Return the weights of standardised sums of the marked columns, by (column, sum).

    They are what nearly determined covariates have of their own, such as a change between two measurements, and the
    directions in which each target rises and bends most.
    """
    numbers = values[:, is_number]
    if numbers.shape[1] < 2:
        return np.empty((values.shape[1], 0))
    covariance = numbers.T @ numbers / len(numbers)
    candidates = _own_parts(covariance)
    for target in targets:
        candidates += _rising_and_bending(numbers, covariance, target)
    kept = np.eye(len(covariance)) / np.sqrt(np.diag(covariance))
    for weights in candidates:
        deviation = np.sqrt(max(weights @ covariance @ weights, 0))
        if deviation > 1e-9 and np.abs(weights @ covariance @ kept).max() < _ALIKE * deviation:
            kept = np.column_stack([kept, weights / deviation * np.sign(weights[np.abs(weights).argmax()])])
    sums = kept[:, len(covariance) :][:, :_MOST_DIRECTIONS]
    directions = np.zeros((values.shape[1], sums.shape[1]))
    directions[is_number] = sums
    return directions


def _own_parts(covariance: Array) -> list[Array]:
    precision = np.linalg.inv(covariance + _DETERMINED / 10 * np.eye(len(covariance)))
    unexplained = 1 / np.diag(precision)
    return list(precision[(unexplained < _NEARLY_DETERMINED) & (unexplained > _DETERMINED)])


def _rising_and_bending(numbers: Array, covariance: Array, target: Array) -> list[Array]:
    """Return the direction of the linear fit, and the leading principal Hessian directions (Li, 1992)."""
    variances, axes = np.linalg.eigh(covariance)
    whitening = axes / np.sqrt(np.maximum(variances, 0) + 0.02)
    whitened = np.clip(numbers, -3.5, 3.5) @ whitening
    slopes = np.linalg.lstsq(whitened, target, rcond=1e-6)[0]
    residuals = target - whitened @ slopes
    curvatures, bends = np.linalg.eigh((whitened.T * residuals) @ whitened)
    leading = np.argsort(-np.abs(curvatures))[:_CURVED_DIRECTIONS]
    # Noise alone gives curvatures up to this edge. Its directions would look like structure to the search.
    edge = 2 * np.sqrt(len(curvatures) * (residuals @ residuals))
    leading = leading[np.abs(curvatures[leading]) > _BEYOND_NOISE * edge]
    return [whitening @ slopes, *(whitening @ bends[:, leading]).T]
