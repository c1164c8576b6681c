"""Project the effect on functions of S under treatment and under control."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.analyses.base import Auditing, analysis
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.limits import require_memory
from doubleml_pce.core.notes import Symptom
from doubleml_pce.core.types import Array
from doubleml_pce.data.times import in_days
from doubleml_pce.designs.continuous.functions import checked_functions, evaluated
from doubleml_pce.designs.continuous.residuals import Functions
from doubleml_pce.designs.continuous.settings import (
    CONTINUOUS_S,
    at_correlation,
    continuous_residuals,
    correlation_warnings,
    with_correlation,
)
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.influence import Influence
from doubleml_pce.results.labels import index_of
from doubleml_pce.results.units.dominance import dominance_warnings

LINEAR_PROJECTION = Symptom("linear_projection", quotes_rows=False)

INTERCEPT = "Intercept"
_OF_LINE = "The intercept is the effect at no change only if the effect is linear in the change. See effect_curve()."
#: A basis is degenerate if its standardised second moments have a smaller eigenvalue.
_DEGENERATE = 1e-10
#: So many rows are scored at once, so that only the parts that are needed are held for all rows.
_ROWS_AT_ONCE = 20_000


@analysis(needs=CONTINUOUS_S, auditing=Auditing())
def projection(fit: Fit, basis: Any, at: Any, rho: float | None) -> Estimates:
    """Estimate the coefficients of the best linear approximation of the effect, or its values at some pairs."""
    fit = at_correlation(fit, rho)
    notes = correlation_warnings(fit)
    terms: list[Hashable] = [INTERCEPT, "change"]
    functions: Functions = _line
    if basis is not None:
        given = checked_functions(basis, "basis", '{"change": lambda s1, s0: s1 - s0}')
        if INTERCEPT in given:
            raise RefusalError(f"basis gets an intercept anyway. Leave {INTERCEPT!r} out of it.", "ignored_setting")
        terms = [INTERCEPT, *given]
        functions = partial(evaluated, {INTERCEPT: lambda s1, s0: 1.0, **given})
    if at is None:
        index = pd.Index(terms, name="term", tupleize_cols=False)
        loadings = np.eye(len(terms))
    else:
        s1, s0 = _pairs(at)
        index = index_of(list(zip(s1.tolist(), s0.tolist(), strict=True)), ["s1", "s0"])
        loadings = functions(s1, s0).T
    values, influence = project(fit, functions, terms, loadings)
    notes += dominance_warnings(index, [fit.units()] * len(index))
    if basis is None and at is None:
        notes.append(LINEAR_PROJECTION(_OF_LINE))
    estimand = with_correlation(fit, fit.effect(f", projected on {fit.sample.names.s}", analysis="projection"))
    return Estimates(index, values, influence, estimand, notes)


def _line(s1: Array, s0: Array) -> Array:
    return np.array([np.ones(s1.shape), s1 - s0])


def _pairs(at: Any) -> tuple[Array, Array]:
    if not isinstance(at, Mapping | pd.DataFrame) or not {"s1", "s0"} <= set(at):
        raise WrongTypeError(
            f'at must hold pairs of values of S, such as {{"s1": [2, 3], "s0": [0, 0]}}, but is {at!r}.'
        )
    s1, s0 = (np.atleast_1d(np.asarray(in_days(at[name]), dtype=float)) for name in ("s1", "s0"))
    can_be_paired = s1.ndim == s0.ndim == 1 and (len(s1) == len(s0) or 1 in (len(s1), len(s0)))
    if not can_be_paired or not s1.size or not s0.size or not np.isfinite([*s1, *s0]).all():
        raise RefusalError(
            f"at must hold equally many finite values of s1 and s0, but has {s1.size} and {s0.size}.", "bad_argument"
        )
    s1, s0 = np.broadcast_arrays(s1, s0)
    return s1, s0


def project(fit: Fit, functions: Functions, terms: list[Hashable], loadings: Array) -> tuple[Array, Influence]:
    """Solve mean(phi1[B] - phi0[B] - delta[BB'] beta) = 0, and return the combinations ``loadings @ beta``."""
    n_terms = len(terms)
    numbers_a_row = n_terms * (n_terms + 1) // 2 + 2 * n_terms * fit.n_rep
    require_memory(len(fit.sample) * numbers_a_row, f"The projection on {n_terms} terms", "Use fewer of them.")
    # Solving first frees the rows' products before the units' influence values are allocated.
    solved = [_coefficients(fit, rep, functions, terms) for rep in range(fit.n_rep)]
    solutions = (zip(beta, by_row, strict=True) for beta, by_row in solved)
    coefficients, influence = fit.collect([fit.units()] * n_terms, solutions)
    return loadings @ coefficients, influence.combine(loadings)


def _coefficients(fit: Fit, rep: int, functions: Functions, terms: list[Hashable]) -> tuple[Array, Array]:
    """Return one repetition's coefficients, and their influence values by (term, row)."""
    n_rows = len(fit.sample)
    n_terms = len(terms)
    residuals = continuous_residuals(fit, rep)
    rho = residuals.correlation(fit.score)
    parts = [slice(start, start + _ROWS_AT_ONCE) for start in range(0, n_rows, _ROWS_AT_ONCE)]

    # A row's products of two terms are symmetric. Keeping one triangle of them nearly halves the memory.
    first, second = np.triu_indices(n_terms)
    column_of = np.empty((n_terms, n_terms), dtype=int)
    column_of[first, second] = column_of[second, first] = np.arange(len(first))
    products = np.empty((n_rows, len(first)))
    numerators = np.empty((n_terms, n_rows))
    for rows in parts:
        totals = residuals.take(rows).totals_of(functions, n_terms, rho, products=True)
        products[rows] = np.asarray(totals.products)[:, first, second]
        numerators[:, rows] = totals.phi[1] - totals.phi[0]

    weights = fit.sample.weigh(np.full(n_rows, 1 / n_rows))
    inverse = _inverse((weights @ products)[column_of], terms)
    beta = inverse @ (numerators @ weights)
    # The influence values overwrite the numerators, which are not needed again.
    influence = numerators
    for rows in parts:
        fitted = products[rows][:, column_of] @ beta
        influence[:, rows] = inverse @ (numerators[:, rows] - fitted.T)
    return beta, influence


def _inverse(moments: Array, terms: list[Hashable]) -> Array:
    """Invert the basis's second moments, or name the first term that adds nothing to those before it."""
    scales = np.sqrt(np.maximum(np.diag(moments), 1e-300))
    standardised = moments / np.outer(scales, scales)
    for size, term in enumerate(terms, start=1):
        if not np.linalg.eigvalsh(standardised[:size, :size])[0] > _DEGENERATE:
            raise RefusalError(
                f"The term {term!r} follows from those before it, or too few people are where it differs from them. "
                "Use fewer terms.",
                "collinear_basis",
            )
    return np.linalg.inv(standardised) / np.outer(scales, scales)
