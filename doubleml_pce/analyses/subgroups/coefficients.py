"""The coefficients of an effect's projection on a basis."""

from collections.abc import Hashable, Iterator

import numpy as np
from scipy.linalg import qr, solve_triangular

from doubleml_pce.analyses.checks.small_strata import WIDE_INTERVALS, share_warnings, small_strata
from doubleml_pce.analyses.effects.scales import effect_parts
from doubleml_pce.analyses.instrument.assumed import assumed_coefficients, restricted
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.subgroups.directions import coefficient_rule
from doubleml_pce.analyses.subgroups.groups import small_stratum_remedy
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.limits import Limit, require_memory
from doubleml_pce.core.notes import Note
from doubleml_pce.core.symptoms import SMALL_STRATUM
from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Sample
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.intervals.joining import joined_rule
from doubleml_pce.results.labels import stratum_index
from doubleml_pce.scores.residuals import Residuals

#: About so many copies of the basis are held beside the influence values.
_WORKING_COPIES = 7


def coefficients(fit: Fit, basis: Array, terms: list[Hashable]) -> Estimates:
    """Solve the sum of B (phi1 - phi0 - delta B'beta) = 0, with the sandwich variance."""
    sample = fit.sample
    if not terms:
        raise RefusalError("The basis has 0 columns. Give it at least one, such as a column of ones.", "bad_argument")
    copies = _WORKING_COPIES + len(fit.strata) * fit.n_rep
    require_memory(copies * basis.size, f"The projection on {len(terms):,} columns", Limit.BASIS_VALUES.remedy)
    # An orthonormal basis keeps the equations well conditioned, whatever the columns' scales.
    back = _orthonormalising(sample, basis, terms)
    orthonormal = (basis @ back).T
    units = {stratum: fit.unit_finder.of_coefficients(sample, stratum, orthonormal.T, back) for stratum in fit.strata}

    def solver(residuals: Residuals) -> Iterator[tuple[Array, Array]]:
        for stratum in fit.strata:
            numerator, delta = effect_parts(fit, residuals, stratum)
            jacobian = sample.weigh(orthonormal * delta) @ orthonormal.T / len(sample)
            beta = np.linalg.solve(jacobian, orthonormal @ sample.weigh(numerator) / len(sample))
            errors = numerator - delta * (beta @ orthonormal)
            yield back @ beta, back @ np.linalg.solve(jacobian, orthonormal * errors)

    index = stratum_index(fit.strata, terms, "term")
    result = fit.estimates(index, list(units.values()), solver, fit.effect(": coefficients", analysis="cate"))
    rules = []
    notes = share_warnings(fit)
    by_stratum = np.split(result._influence.values, len(fit.strata), axis=1)
    for stratum, influence in zip(fit.strata, by_stratum, strict=True):
        rule, is_small = coefficient_rule(fit, stratum, units[stratum], orthonormal, back, influence)
        rules.append(rule)
        # A stratum that is small in the whole sample has that as its note.
        if is_small and stratum not in small_strata(fit) and not fit.is_assumed(stratum):
            notes.append(_small_warning(fit, stratum))
    result = result._ruled(joined_rule(rules, [len(terms)] * len(rules), fit.n_rep))._noted(notes)
    return restricted(fit, result, assumed_coefficients(fit, basis))


def _orthonormalising(sample: Sample, basis: Array, terms: list[Hashable]) -> Array:
    """Return the matrix that makes the basis orthonormal. It also turns the new coefficients back into the user's."""
    weighted = basis * np.sqrt(sample.weigh(np.full(len(sample), 1 / len(sample))))[:, None]
    _, triangle = qr(weighted, mode="economic")
    redundant = np.abs(np.diag(triangle)) <= 1e-9 * np.linalg.norm(weighted, axis=0)[: len(triangle)]
    if redundant.any() or len(terms) > len(sample):
        term = terms[int(redundant.argmax())]
        raise RefusalError(
            f"The basis is collinear: {term!r} follows from the columns before it. Remove it.",
            "collinear_basis",
            [term],
        )
    return solve_triangular(triangle, np.eye(len(terms)))


def _small_warning(fit: Fit, stratum: str) -> Note:
    detail = (
        f"the share of {stratum} is not clearly above zero everywhere along the basis, so {WIDE_INTERVALS} "
        f"there. {small_stratum_remedy(fit, [stratum], 'Use fewer terms.')}"
    )
    return SMALL_STRATUM(detail, concerns=[stratum])
