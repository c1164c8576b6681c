"""Reduce a wide table to the covariates that clearly matter, and the leading components of all."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri
from sklearn.utils.extmath import randomized_svd

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.learners.auto.dense import correct_for_dropped
from doubleml_pce.learners.auto.dropped import Standardised
from doubleml_pce.learners.auto.hidden import hidden_effects
from doubleml_pce.learners.base import Predictor, Problem

#: Up to so many numeric covariates, all go to the search for terms. That finds more than the screen does, at a time
#: that grows with the cube of their number.
WIDE = 150
#: The screen stops at so many covariates, or after so many rounds. More would let more of them have curves and
#: interactions, and slow the search. The others still enter linearly.
_MOST_KEPT = 60
_ROUNDS = 12
#: A column is tried in products with so many contrasts, and so many kept columns. More would raise every bar.
_MOST_PARTNERS = 3
#: The screen clips the covariates at so many standard deviations. A longer reach lets a few rows decide a test.
_REACH = 4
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
    z = np.clip(standardise(part.x), -_REACH, _REACH)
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
    """Choose columns in rounds, by what their values, squares and products add to a least-squares fit."""
    tests = _ColumnTests(z)
    cells = problem.x[:, : problem.contrasts]
    centred_cells = cells - cells.mean(axis=0)
    terms = [np.ones(len(z)), *cells.T, *components.T]
    kept: list[int] = []
    for _ in range(_ROUNDS):
        errors = _weighted_residuals(problem, np.column_stack(terms))
        # Each column is tried alone, times the first contrasts, and times the first kept columns.
        partners = np.vstack([np.ones(len(z)), centred_cells.T[:_MOST_PARTNERS], z[:, kept[:_MOST_PARTNERS]].T])
        excess = tests.excess(errors, partners)
        excess[:, kept] = -1
        evidence = excess.max(axis=0)
        leading = np.argsort(-evidence)[: 2 + len(kept) // 2]
        best = leading[evidence[leading] > 0].tolist()
        if not best or len(kept) >= _MOST_KEPT:
            break
        kept += best
        for j in best:
            terms += [z[:, j], tests.parabolas[:, j]]
        for j in best:
            partner = int(excess[:, j].argmax())
            if 0 < partner < len(partners):
                terms.append(z[:, j] * partners[partner])
    kept = list(dict.fromkeys([*kept, *hidden_effects(z, errors)]))
    # The search needs at least one column.
    return kept or [int(evidence.argmax())]


def _weighted_residuals(problem: Problem, design: Array) -> Array:
    """Return the residuals of a weighted least-squares fit, times the weights."""
    root = np.sqrt(problem.weights)
    scaled_design = design * root[:, None]
    scaled_target = root * problem.y
    return root * (scaled_target - scaled_design @ np.linalg.lstsq(scaled_design, scaled_target)[0])


class _ColumnTests:
    """Score tests of every standardised column, in products with some partners and as a parabola."""

    def __init__(self, z: Array) -> None:
        self.z = z
        self.squares = z * z
        self.parabolas = self.squares - self.squares.mean(axis=0)
        self.squared_parabolas = self.parabolas * self.parabolas

    def excess(self, errors: Array, partners: Array) -> Array:
        """Return how far each statistic is above its bar, with a row for each partner and a last for the parabola.

        The first partner is the constant 1. The bars let about one useless column in. Lower ones would hand the search
        noise that looks like signal.
        """
        scores = (partners * errors).astype(np.float32)
        totals = np.vstack([scores @ self.z, scores[:1] @ self.parabolas])
        variances = np.vstack([scores**2 @ self.squares, scores[:1] ** 2 @ self.squared_parabolas])
        statistics = np.abs(totals) / (np.sqrt(variances) + 1e-30)
        # Half of the allowance goes to the plain values, and the other tests share the rest.
        n_sharing = np.r_[1, np.full(len(partners), len(partners))]
        bars = -ndtri(0.25 / self.z.shape[1] / n_sharing)
        return statistics - bars[:, None]
