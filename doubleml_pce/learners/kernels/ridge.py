"""A ridge regression on several blocks of features at once, for all folds together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from doubleml_pce.core.types import Array

#: The prior variances of a coefficient that are compared, on the scale of log odds or of the noise.
_VARIANCES = np.logspace(-4, 1.5, 23)
#: A solution is near enough when its error has fallen to this part, or after so many steps of conjugate gradients.
_TOLERANCE = 1e-2
_MOST_STEPS = 40
#: More dense features than this are not made uncorrelated, which takes a time that grows with their cube.
_MOST_ROTATED = 800
#: The rotation is found from at most so many rows.
_ROTATION_ROWS = 10_000


class Signal(NamedTuple):
    """The first and second derivative of each row's log-likelihood in its prediction. Both are 0 in unused rows."""

    score: Array
    information: Array

    def take(self, rows: Array) -> "Signal":
        """Return some of the rows."""
        return Signal(self.score[rows], self.information[rows])

    def after(self, shift: Array) -> "Signal":
        """Return the signal once the predictions have moved by a shift."""
        return Signal(self.score - self.information * shift, self.information)

    def times(self, contrast: Array) -> "Signal":
        """Return the signal of a shift that is multiplied by a contrast."""
        return Signal(self.score * contrast, self.information * contrast**2)


@dataclass(frozen=True, eq=False)
class Features:
    """The columns of a basis in some rows. They are about uncorrelated, and their coefficients have one prior."""

    matrix: Any
    #: What the basis's own columns were multiplied by, or None if they are as they were.
    rotation: Array | None = None
    #: How many times each direction is spanned, roughly. The leaves of many trees span the same one often.
    overlap: float = 1.0

    @classmethod
    def uncorrelated(cls, columns: Array, whitening: Array | None = None) -> "Features":
        """Rotate dense columns, after any whitening of their prior, and leave out directions that hardly vary."""
        if whitening is None:
            if columns.shape[1] > _MOST_ROTATED:
                return cls(columns)
            whitening = np.eye(columns.shape[1])
        step = 1 + len(columns) // _ROTATION_ROWS
        some = columns[::step] @ whitening.astype(np.float32)
        variances, axes = np.linalg.eigh(some.T @ some)
        rotation = (whitening @ axes[:, variances * step > 0.02]).astype(np.float32)
        return cls(columns @ rotation, rotation)

    @cached_property
    def squares(self) -> Any:
        """The squared columns."""
        return self.matrix * self.matrix

    def unrotated(self, coef: Array) -> Array:
        """Return the coefficients of the basis's own columns."""
        return coef if self.rotation is None else self.rotation @ coef

    def design_effects(self, information: Array, clustering: Any) -> Array:
        """Return how many times less clustered rows say about each column than independent ones would."""
        if clustering is None:
            return np.ones(self.matrix.shape[1])
        sums = sparse.csr_array(clustering.sums) @ self.matrix
        between = (sums * sums).sum(axis=0) / (information @ self.squares + 1e-300)
        return 1 + clustering.correlation * np.maximum(between - 1, 0)

    def weigh(self, signal: Signal) -> tuple[float, float]:
        """Return the likeliest prior variance of the coefficients, and its log likelihood ratio against none."""
        information = signal.information.astype(np.float32) @ self.squares
        scores = (signal.score.astype(np.float32) @ self.matrix).astype(float)
        ratios = _VARIANCES[:, None] * information
        evidence = (scores**2 * _VARIANCES[:, None] / (1 + ratios) - np.log1p(ratios)).sum(axis=1) / 2
        return float(_VARIANCES[evidence.argmax()]), float(evidence.max())

    def freedom(self, signal: Signal, variance: float) -> float:
        """Return how many degrees of freedom a fit under this prior variance spends."""
        ratios = variance * (signal.information.astype(np.float32) @ self.squares)
        return float((ratios / (1 + ratios)).sum())


class Block(NamedTuple):
    """Features in a regression, the prior variance of each coefficient, and what each row's features are scaled by."""

    features: Features
    variance: float | Array
    contrast: Array | float = 1.0


def solve_ridge(blocks: Sequence[Block], signal: Signal, training: Array) -> list[Array]:
    """Return each block's coefficients, with one column for each column of ``training``, which marks rows.

    The scores may have such columns too.
    """
    scales = [np.reshape(block.contrast, (-1, 1)).astype(np.float32) for block in blocks]
    matrices = [block.features.matrix for block in blocks]
    widths = [matrix.shape[1] for matrix in matrices]
    cuts = np.cumsum(widths)[:-1]
    weights = training * signal.information[:, None].astype(np.float32)

    def fitted(coef: Array) -> Array:
        parts = zip(matrices, np.split(coef, cuts), scales, strict=True)
        return np.sum([(matrix @ part) * scale for matrix, part, scale in parts], axis=0)

    def moments(values: Array) -> Array:
        return np.vstack([matrix.T @ (values * scale) for matrix, scale in zip(matrices, scales, strict=True)])

    penalties = [np.broadcast_to(1 / block.variance, width) for block, width in zip(blocks, widths, strict=True)]
    penalty = np.concatenate(penalties).astype(np.float32)[:, None]
    diagonal = penalty + np.vstack(
        [
            block.features.squares.T @ (weights * scale**2) * block.features.overlap
            for block, scale in zip(blocks, scales, strict=True)
        ]
    )

    gradient = moments(training * signal.score.reshape(len(training), -1).astype(np.float32))
    coef = np.zeros_like(gradient)
    direction = gradient / diagonal
    size = first_size = (gradient * direction).sum(axis=0)
    for _ in range(_MOST_STEPS):
        change = moments(weights * fitted(direction)) + penalty * direction
        length = size / ((direction * change).sum(axis=0) + 1e-30)
        coef += length * direction
        gradient -= length * change
        size, last_size = (gradient * gradient / diagonal).sum(axis=0), size
        if (size <= _TOLERANCE**2 * first_size).all():
            break
        direction = gradient / diagonal + size / (last_size + 1e-30) * direction
    return np.split(coef, cuts)
