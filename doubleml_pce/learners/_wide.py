"""Reduce a wide table to the covariates that clearly matter, and the leading components of all."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri
from sklearn.utils.extmath import randomized_svd

from doubleml_pce._stored import Stored
from doubleml_pce._types import Array
from doubleml_pce.learners._base import Predictor, Problem
from doubleml_pce.learners._dense import correct_for_dropped
from doubleml_pce.learners._dropped import Standardised
from doubleml_pce.learners._hidden import hidden_effects

#: Up to so many numeric covariates, all go to the search for terms. That finds more than the screen does, at a time
#: that grows with the cube of their number.
WIDE = 150
#: The screen stops at so many covariates, or after so many rounds. More would let more of them have curves and
#: interactions, and slow the search. The others still enter linearly.
_MOST_KEPT = 60
_ROUNDS = 12
#: So many principal components are tried. More would catch more common causes, and slow the decomposition.
_COMPONENTS = 4
#: The screen sees at most so many values, which bounds its memory. With more it would detect weaker covariates.
_MOST_VALUES = 30_000_000


@dataclass(frozen=True, eq=False)
class Narrowed(Stored):
    """Maps all covariates to those that are kept, followed by the components."""

    kept: Array
    screened: Array
    centre: Array
    loadings: Array

    def __call__(self, x: Array) -> Array:
        """Return the narrow table. A missing value counts as the mean in a component."""
        if not self.loadings.size:
            return x[:, self.kept]
        centred = x[:, self.screened] - self.centre
        centred[np.isnan(centred)] = 0
        return np.hstack([x[:, self.kept], centred @ self.loadings])


@dataclass(frozen=True, eq=False)
class NarrowedPredictor(Stored):
    """A model that was fitted to the narrow table."""

    narrow: Narrowed
    inner: Predictor

    def __call__(self, x: Array) -> Array:
        """Predict on the link scale."""
        return self.inner(self.narrow(x))


def train_narrowed(problem: Problem, train: Callable[[Problem], Predictor], is_outcome: bool) -> Predictor:
    """Train on the table as it is or, if it is wide, on a narrow one, and then adjust for the other columns."""
    screened = _screened_columns(problem)
    if len(screened) <= WIDE:
        return train(problem)
    step = 1 + problem.x.size // _MOST_VALUES
    part = replace(problem, x=problem.x[::step], y=problem.y[::step], weights=problem.weights[::step])
    standardise = Standardised.of(problem.x, screened)
    z = np.clip(standardise(part.x), -4, 4)
    components = _components(z)
    chosen = screened[_screen(part, z, z @ components)]
    kept = np.union1d(np.setdiff1d(np.arange(problem.x.shape[1]), screened), chosen)
    narrow = Narrowed(kept, screened, standardise.centre, components / standardise.scale[:, None])
    categorical = np.r_[problem.categorical[kept], np.zeros(components.shape[1], dtype=bool)]
    fitted = NarrowedPredictor(narrow, train(replace(problem, x=narrow(problem.x), categorical=categorical)))
    dropped = standardise.select(~np.isin(screened, chosen))
    return correct_for_dropped(problem, fitted, dropped, np.sort(chosen), is_outcome)


def _screened_columns(problem: Problem) -> Array:
    """Return the positions of the numeric covariates, and of the factors whose two codes serve as numbers."""
    is_number = ~problem.categorical
    for factor in np.flatnonzero(problem.categorical):
        is_number[factor] = np.fmax.reduce(problem.x[:, factor], initial=0) <= 1
    return np.flatnonzero(is_number)[problem.contrasts :]


def _components(z: Array) -> Array:
    """Return the directions that vary clearly more than noise would. Many weak covariates may share a cause."""
    _, sizes, directions = randomized_svd(z, _COMPONENTS, n_iter=2, random_state=0)
    return directions[sizes > 1.5 * np.sqrt(z.shape).sum()].T.astype(float)


def _screen(problem: Problem, z: Array, components: Array) -> list[int]:
    """Choose columns in rounds, by what their values, squares and products add to a least-squares fit.

    The bar lets about one useless column in. A lower one would hand the search noise that looks like signal.
    """
    kept: list[int] = []
    root = np.sqrt(problem.weights)
    squares = z * z
    curves = squares - squares.mean(axis=0)
    cells = problem.x[:, : problem.contrasts]
    fourths = curves * curves
    terms = [np.ones(len(z)), *cells.T, *components.T]
    for _ in range(_ROUNDS):
        design = np.column_stack(terms) * root[:, None]
        errors = root * (root * problem.y - design @ np.linalg.lstsq(design, root * problem.y)[0])
        # Each column is tried alone, times the first contrasts, times the first kept columns, and squared.
        partners = np.vstack([np.ones(len(z)), (cells - cells.mean(axis=0)).T[:3], z[:, kept[:3]].T])
        scores = (partners * errors).astype(np.float32)
        statistics = np.abs(np.vstack([scores @ z, scores[:1] @ curves]))
        statistics /= np.sqrt(np.vstack([scores**2 @ squares, scores[:1] ** 2 @ fourths])) + 1e-30
        # Half of the allowance goes to the plain values.
        excess = statistics + ndtri(0.25 / z.shape[1] / np.r_[1, [len(partners)] * len(partners)])[:, None]
        excess[:, kept] = -1
        best = [int(j) for j in np.argsort(-excess.max(axis=0))[: 2 + len(kept) // 2] if excess[:, j].max() > 0]
        if not best or len(kept) >= _MOST_KEPT:
            break
        kept += best
        for j in best:
            terms += [z[:, j], curves[:, j]]
        for j in best:
            partner = int(excess[:, j].argmax())
            if 0 < partner < len(partners):
                terms.append(z[:, j] * partners[partner])
    kept = list(dict.fromkeys([*kept, *hidden_effects(z, errors)]))
    return kept or [int(excess.max(axis=0).argmax())]
