"""Penalised additive splines, optionally with the steps and products that the data support."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from doubleml_pce._stored import Stored
from doubleml_pce.core.types import Array
from doubleml_pce.learners.auto.correction import projection
from doubleml_pce.learners.auto.ridge import GroupRidge, inverse, moments
from doubleml_pce.learners.auto.search import TermSearch
from doubleml_pce.learners.auto.spread import cells_differ, level_undersmoothing
from doubleml_pce.learners.auto.terms import Linear, Product, Rescaled, Square, Standardiser, Term
from doubleml_pce.learners.base import Problem, blocks

#: Terms and penalties are chosen on at most this many rows; the coefficients use all. More rows would find
#: fainter terms, at a time that grows in proportion.
_SEARCH_ROWS = 10_000
#: Rows for each degree of freedom that is spent, whatever the evidence, on linear terms and on other kinds. Fewer
#: rows leave less bias from weak confounders, and more noise in the predictions.
_ROWS_PER_SLOPE = 30
_ROWS_PER_OTHER = 100
#: In a shared fit, the slopes of this many leading covariates may differ by cell without evidence of their own.
#: Beyond four cells, fewer may. More would catch more differences between the cells, and slow every refit.
_MOST_VARYING = 30
#: Background terms that clearly matter are penalised so much less than prediction calls for: in a model of the
#: outcome, and in a shared model of a probability. A larger factor trades bias for variance. That of a probability is
#: small because the score divides by it.
_OUTCOME_UNDERSMOOTHING = 40.0
_POOLED_UNDERSMOOTHING = 4.0
#: A factor with no more levels than this is hardly shrunk anyway, since each level has many rows.
_FEW_LEVELS = 20
#: Once the factors beside the largest have more levels than this between them, they share one penalty. With a penalty
#: each, a strong factor is shrunk less, but the degrees of freedom that each may spend add up until the model overfits.
_MANY_INDICATORS = 50


@dataclass(frozen=True)
class AdditivePredictor(Stored):
    """A fitted sum of terms."""

    standardise: Standardiser
    terms: list[Term]
    coef: Array
    #: For a binary target, the covariance of the coefficients.
    covariance: Array | None

    def design(self, x: Array) -> Array:
        """Return the intercept and all terms."""
        z = self.standardise(x)
        return np.hstack([np.ones((len(z), 1)), *(term(z) for term in self.terms)])

    def __call__(self, x: Array) -> Array:
        """Predict on the link scale."""
        return np.concatenate([self._predict(self.design(x[rows])) for rows in blocks(len(x))])

    def _predict(self, design: Array) -> Array:
        link = design @ self.coef
        if self.covariance is None:
            return link
        # Averaging the probability over the posterior tempers it where the data say little (MacKay, 1992).
        return link / np.sqrt(1 + np.pi / 8 * ((design @ self.covariance) * design).sum(axis=1))


def train_additive(
    problem: Problem, interactions: bool, most_levels: int, *, undersmooth: bool = False, budget: float = 1.0
) -> AdditivePredictor:
    """Choose terms and penalties, and fit.

    With ``interactions``, terms may involve several covariates: products, and one term for many factors.
    With ``undersmooth``, weak confounders are hardly shrunk. ``budget`` scales the degrees of freedom that are spent
    on terms whatever the evidence.
    """
    part = _search_rows(problem)
    standardise = Standardiser(part, most_levels)
    z = standardise(part.x)
    model = GroupRidge(part)
    search = TermSearch(z, standardise.curved, model, interactions)
    for column in range(problem.contrasts):
        model.add(z[:, [column]], 1.0, floor=1.0)
        search.terms.append(Linear((column,)))
    if problem.contrasts:
        model.refit()
    _grow(search, rounds=5)
    first = len(model.variance)
    _add_background(search, standardise, budget, share_factors=interactions)
    background = range(first, len(model.variance))
    if problem.contrasts:
        _add_deviations(search, standardise, budget)
    _grow(search, rounds=3)
    model.refit()
    if undersmooth or problem.contrasts:
        _undersmooth(model, background, undersmooth)
    elif problem.binary:
        _undersmooth_factors(search, standardise, background)
    fitted = AdditivePredictor(standardise, search.terms, model.coef, model.covariance if problem.binary else None)
    return fitted if part is problem else _on_all_rows(fitted, problem, model)


def _undersmooth(model: GroupRidge, background: range, is_outcome: bool) -> None:
    """Weaken the penalty of the background terms that matter.

    Shrinking many real effects, such as those of sites, would leave the same confounding in every model. For an
    outcome a term also matters if it predicts the cell, since a faint effect on the outcome is then enough for a bias.
    """
    problem = model.problem
    contrasts = model.design[:, 1 : 1 + problem.contrasts]
    if is_outcome:
        is_intercept = model.term == 0
        was_chosen = (model.term > problem.contrasts) & (model.term < background.start)
        chosen = model.design[:, is_intercept | was_chosen]
        contrasts = contrasts - chosen @ (projection(chosen, problem.weights) @ contrasts)
    for term in background:
        matters = _shows_an_effect(model, term)
        if is_outcome and not matters:
            matters = cells_differ(model.design[:, model.term == term], contrasts, problem.weights, problem.groups)
        if matters:
            model.variance[term] *= _OUTCOME_UNDERSMOOTHING if is_outcome else _POOLED_UNDERSMOOTHING
    model.refit(updates=0)


def _undersmooth_factors(search: TermSearch, standardise: Standardiser, background: range) -> None:
    """In a model of one probability, weaken the penalty of the large factors that matter."""
    model = search.model
    for position in background:
        # The model counts the intercept as a term, and the search does not.
        term = search.terms[position - 1]
        if not isinstance(term, Linear):
            continue
        factors = np.unique(standardise.factor[list(term.columns)])
        if len(factors) > 1 or factors[0] < 0:
            continue
        n_levels = len(term.columns)
        if n_levels > _FEW_LEVELS and _shows_an_effect(model, position):
            model.variance[position] *= level_undersmoothing(model.information.sum(), n_levels)
            model.refit(updates=0)


def _shows_an_effect(model: GroupRidge, term: int) -> bool:
    """Say whether the data call for a clearly weaker penalty than a background term gets without evidence."""
    return bool(model.variance[term] > 2 * model.floor[term])


def _search_rows(problem: Problem) -> Problem:
    """Thin a long table evenly. Each class is thinned in proportion, but a rare one keeps enough rows."""
    n = len(problem.y)
    if n <= _SEARCH_ROWS:
        return problem
    groups = [np.flatnonzero(problem.y == value) for value in (0, 1)] if problem.binary else [np.arange(n)]
    counts = [min(len(rows), max(len(rows) * _SEARCH_ROWS // n, _SEARCH_ROWS // 10)) for rows in groups]
    picked = [rows[np.arange(count) * len(rows) // count] for rows, count in zip(groups, counts, strict=True)]
    return problem.take(np.concatenate(picked))


def _grow(search: TermSearch, rounds: int) -> None:
    for _ in range(rounds):
        if not search.grow():
            return
        search.model.refit(updates=2)


def _add_background(search: TermSearch, standardise: Standardiser, budget: float, share_factors: bool) -> None:
    """Add all remaining covariates, squares and factors, under one penalty for each kind.

    A weak confounder that no model picks up biases the effect, while a needless term only adds a little
    variance. So the penalties are capped, at a level that spends a small part of the rows on these terms.
    """
    factor = standardise.factor
    plain = tuple(int(j) for j in np.flatnonzero(factor < 0) if Linear((int(j),)) not in search.terms)
    curved = tuple(int(j) for j in standardise.curved if Square((int(j),)) not in search.terms)
    terms: list[tuple[Term, float]] = [(Linear(plain), _ROWS_PER_SLOPE), (Square(curved), _ROWS_PER_OTHER)]
    _add_capped(search, terms + _factor_terms(factor, share_factors), budget)


def _factor_terms(factor: Array, may_share: bool) -> list[tuple[Term, float]]:
    """Return the terms of the factors' indicators, each with its rows for a degree of freedom."""
    by_factor = [tuple(np.flatnonzero(factor == j).tolist()) for j in np.unique(factor[factor >= 0])]
    largest = max(by_factor, key=len, default=())
    others = tuple(chain.from_iterable(levels for levels in by_factor if levels is not largest))
    if may_share and len(others) > _MANY_INDICATORS:
        return [(Linear(largest), _ROWS_PER_OTHER), (Linear(others), _ROWS_PER_SLOPE)]
    return [(Linear(levels), _ROWS_PER_OTHER) for levels in by_factor]


def _add_deviations(search: TermSearch, standardise: Standardiser, budget: float) -> None:
    """Let the cells differ in the strength of the shared fit, and in their slopes.

    The penalties are estimated, so cells that are alike borrow nearly everything, and cells that differ little.
    """
    model = search.model
    count = model.problem.contrasts
    shared = model.design[:, 1 + count :] @ model.coef[1 + count :]
    scaled = Rescaled(tuple(search.terms[count:]), model.coef[1 + count :] / (shared.std() + 1e-12), count)
    most = max(min(_MOST_VARYING, 3 * _MOST_VARYING // count), 1)
    numeric = [j for j in search.leading if j >= count and standardise.factor[j] < 0]
    varying = Linear(tuple(numeric[:most]))
    slopes = [(Product(Linear((column,)), varying), _ROWS_PER_OTHER * count) for column in range(count)]
    _add_capped(search, [(scaled, _ROWS_PER_OTHER), *slopes], budget)


def _add_capped(search: TermSearch, terms: list[tuple[Term, float]], budget: float) -> None:
    """Add terms, each under a penalty that leaves it at least one degree of freedom for so many rows."""
    model = search.model
    information = model.information.sum()
    rows = 4 * information if model.problem.binary else model.total
    for term, rows_per_parameter in terms:
        columns = term(search.z)
        if columns.shape[1]:
            kept = budget * min(rows / rows_per_parameter / columns.shape[1], 0.8)
            model.add(columns, 1 / information, floor=min(kept / (1 - kept) / information, 1.0))
            search.terms.append(term)
    model.refit()


def _on_all_rows(start: AdditivePredictor, problem: Problem, model: GroupRidge) -> AdditivePredictor:
    """Re-estimate the coefficients on all rows by Newton steps, block by block."""
    coef = start.coef.copy()
    if problem.binary:
        searched = model.problem.weights @ model.problem.y / model.total
        overall = np.average(problem.y, weights=problem.weights)
        coef[0] += np.log(overall / (1 - overall) * (1 - searched) / searched)
    # The search saw a part of each cluster, and the design effect grows with the rest.
    precision = model.precision * (1 + (1 - 1 / model.inflation) * (len(problem.y) / len(model.problem.y) - 1))
    for _ in range(6 if problem.binary else 1):
        gradient = -precision * coef
        hessian = np.diag(precision)
        for rows in blocks(len(problem.y)):
            design = start.design(problem.x[rows])
            weights = problem.weights[rows] / model.noise
            mean, curvature = moments(design @ coef, problem.binary)
            gradient += (weights * (problem.y[rows] - mean)) @ design
            design *= np.sqrt(weights * curvature)[:, None]
            hessian += design.T @ design
        step = inverse(hessian) @ gradient
        # The root mean square change of the predictions: a large one is damped, a small one ends the search.
        change = np.sqrt(gradient @ step / hessian[0, 0])
        coef += step / max(change, 1.0) if problem.binary else step
        if change < 0.2:
            break
    return AdditivePredictor(start.standardise, start.terms, coef, None)
