"""Learn the distance between rows in which a target is smooth, by the marginal likelihood of a Gaussian process.

The process has a Matérn kernel of order 3/2, approximated at some landmark rows (Nyström's method). Its metric is any
linear map of a few columns, so it can ignore a column, and can find a sum of several.
"""

import numpy as np
from scipy.linalg import cholesky, lapack
from scipy.optimize import minimize

from doubleml_pce.core.types import Array
from doubleml_pce.learners.kernels.ridge import Signal

#: The metric is learned on at most so many rows, at so many landmarks, in so many steps. More of each would follow
#: finer structure, at a time that grows in proportion, or for the landmarks with their square.
_MOST_ROWS = 3_000
_LANDMARKS = 128
_STEPS = 20
#: A column stays in the metric if it adds this much to the log likelihood.
_PRICE_OF_COLUMN = 5.0
#: Keeps the landmarks' kernel matrix invertible.
_JITTER = 1e-4


def matern(points: Array, landmarks: Array) -> tuple[Array, Array]:
    """Return the kernel between points and landmarks, and minus twice its derivative in their squared distance."""
    distances = points @ (-2 * landmarks.T)
    distances += (points * points).sum(axis=1)[:, None]
    distances += (landmarks * landmarks).sum(axis=1)
    np.sqrt(np.maximum(distances, 0, out=distances), out=distances)
    decay = np.exp(-np.minimum(distances, 30))
    distances += 1
    distances *= decay
    return distances, decay


def _inverse_root(matrix: Array) -> Array:
    """Return the inverse of a positive definite matrix's lower Cholesky factor."""
    return lapack.dtrtri(cholesky(matrix, lower=True, check_finite=False), lower=1)[0]


def whitening(landmarks: Array) -> Array:
    """Return the matrix that turns the kernel at the landmarks into features whose coefficients are independent."""
    exact = landmarks.astype(float)
    return _inverse_root(matern(exact, exact)[0] + _JITTER * np.eye(len(exact))).T


def choose_landmarks(points: Array, count: int) -> Array:
    """Return up to so many distinct points.

    The first two thirds are drawn at random, and so lie where the rows do. The others are drawn by their squared
    distance from the earlier ones. That covers the tails, where the rows are few but their weights are large.
    """
    rng = np.random.default_rng(0)
    pool = points[rng.permutation(len(points))[: 10 * count]]
    by_column = np.ascontiguousarray(pool.T)
    chosen = [0]
    squares = np.full(len(pool), np.inf)
    for draw in rng.random(count - 1):
        np.minimum(squares, ((by_column - by_column[:, chosen[-1:]]) ** 2).sum(axis=0), out=squares)
        chances = (squares > 0 if 3 * len(chosen) < 2 * count else squares).cumsum()
        if not chances[-1]:
            break
        chosen.append(int(np.searchsorted(chances, draw * chances[-1])))
    return pool[chosen]


def learn_metric(values: Array, signal: Signal, start: Array) -> Array:
    """Return the linear map of the columns under which the signal is likeliest, starting from a scale for each.

    The row of a column that is not needed is 0.
    """
    rows = np.random.default_rng(0).permutation(np.flatnonzero(signal.information > 0))[:_MOST_ROWS]
    likelihood = _Likelihood(values[rows], signal.take(rows))
    variance = float(np.clip(0.2 / signal.information[rows].mean(), 1e-3, 50))
    variance, metric = _descend(likelihood, variance, np.diag(start), _STEPS)
    pruned = _pruned(likelihood, variance, metric)
    return metric if pruned is metric else _descend(likelihood, variance, pruned, _STEPS // 2)[1]


def _descend(likelihood: "_Likelihood", variance: float, metric: Array, steps: int) -> tuple[float, Array]:
    """Improve the process's variance, and the rows of the metric that are not 0."""
    sizes = np.linalg.norm(metric, axis=1, keepdims=True)
    # A column's steps are relative to its scale, but one that starts small can still grow.
    unit = np.maximum(sizes, 0.5)
    is_free = sizes > 0
    per_row = 10 / len(likelihood.target)

    def unpacked(parameters: Array) -> tuple[float, Array]:
        return float(np.exp(np.clip(2 * parameters[0], -10, 6))), parameters[1:].reshape(metric.shape) * unit

    def loss_and_gradient(parameters: Array) -> tuple[float, Array]:
        loss, by_deviation, by_metric = likelihood(*unpacked(parameters))
        return per_row * loss, per_row * np.r_[by_deviation, (by_metric * unit * is_free).ravel()]

    initial = np.r_[np.log(variance) / 2, (metric / unit).ravel()]
    options = {"maxfun": steps, "maxiter": steps, "ftol": 3e-4}
    return unpacked(minimize(loss_and_gradient, initial, jac=True, method="L-BFGS-B", options=options).x)


def _pruned(likelihood: "_Likelihood", variance: float, metric: Array) -> Array:
    """Drop the columns that the likelihood can spare. Each needless one thins out the rows that count as near."""
    sizes = np.linalg.norm(metric, axis=1)
    loss = likelihood(variance, metric)[0]
    for column in np.argsort(sizes):
        if sizes[column] > sizes.max() / 2:
            break
        without = metric * (np.arange(len(metric)) != column)[:, None]
        loss_without = likelihood(variance, without)[0]
        if loss_without < loss + _PRICE_OF_COLUMN:
            metric = without
            loss = loss_without
    return metric


class _Likelihood:
    """Minus the log marginal likelihood, with its derivatives in the process's log deviation and in the metric."""

    def __init__(self, values: Array, signal: Signal) -> None:
        self.values = values
        self.landmarks = choose_landmarks(values, _LANDMARKS).astype(float)
        self.root = np.sqrt(signal.information).astype(np.float32)[:, None]
        self.target = (signal.score / np.sqrt(signal.information)).astype(np.float32)

    def __call__(self, variance: float, metric: Array) -> tuple[float, float, Array]:
        mapped = self.landmarks @ metric
        kernel, decay = matern(self.values @ metric.astype(np.float32), mapped.astype(np.float32))
        whiten = whitening(mapped)
        features = (kernel @ whiten.astype(np.float32)) * self.root
        identity = np.eye(len(mapped))
        gram = (features.T @ features).astype(float)
        # The last term outweighs the rounding of single precision.
        root = _inverse_root(gram + identity * (1 / variance + 1e-6 * gram.diagonal().max()))
        covariance = root.T @ root
        moments = self.target @ features
        coef = covariance @ moments
        loss = -moments @ coef / 2 - np.log(root.diagonal()).sum() + len(mapped) * np.log(variance) / 2

        residuals = self.target - features @ coef.astype(np.float32)
        by_kernel = features @ (covariance @ whiten.T).astype(np.float32)
        by_kernel -= np.outer(residuals, (whiten @ coef).astype(np.float32))
        by_kernel *= self.root
        surplus = (np.outer(coef, coef) + covariance) / variance - identity
        by_landmark_kernel = whiten @ surplus @ whiten.T / 2
        pull = _pull(self.values, self.landmarks.astype(np.float32), by_kernel * decay)
        pull = pull + _pull(self.landmarks, self.landmarks, by_landmark_kernel * matern(mapped, mapped)[1])
        return float(loss), -float(np.trace(surplus)), -pull @ metric


def _pull(points: Array, landmarks: Array, weights: Array) -> Array:
    """Return the weighted sum, over all pairs of a point and a landmark, of the outer square of their difference."""
    cross = points.T @ (weights @ landmarks)
    squares = (points.T * weights.sum(axis=1)) @ points + (landmarks.T * weights.sum(axis=0)) @ landmarks
    return squares - cross - cross.T
