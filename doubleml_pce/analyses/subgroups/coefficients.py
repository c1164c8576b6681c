"""The coefficients of an effect's projection on a basis."""

from collections.abc import Hashable, Iterator

import numpy as np
from scipy.linalg import qr, solve_triangular

from doubleml_pce.analyses.checks.small_strata import CLEARLY_POSITIVE, share_warnings
from doubleml_pce.analyses.effects.scales import effect_parts
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.subgroups.groups import small_stratum_remedy
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.limits import Limit, require_memory
from doubleml_pce.core.notes import Note
from doubleml_pce.core.symptoms import SMALL_STRATUM
from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Sample
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.labels import stratum_index
from doubleml_pce.results.units.base import Units
from doubleml_pce.scores.residuals import Residuals

#: The part of the rows, at the ends of a curve, where the data are always thin.
_TAILS = 0.05
#: About so many copies of the basis are held beside the influence values.
_WORKING_COPIES = 5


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
    # For each stratum, whether its share is clearly positive along the basis, in each repetition.
    is_clear: dict[str, list[bool]] = {stratum: [] for stratum in fit.strata}

    def solver(residuals: Residuals) -> Iterator[tuple[Array, Array]]:
        for stratum in fit.strata:
            numerator, delta = effect_parts(fit, residuals, stratum)
            jacobian = sample.weigh(orthonormal * delta) @ orthonormal.T / len(sample)
            is_positive = np.linalg.eigvalsh(jacobian)[0] > 0
            is_clear[stratum].append(is_positive and _share_is_clear(units[stratum], orthonormal, back, delta))
            beta = np.linalg.solve(jacobian, orthonormal @ sample.weigh(numerator) / len(sample))
            errors = numerator - delta * (beta @ orthonormal)
            yield back @ beta, back @ np.linalg.solve(jacobian, orthonormal * errors)

    index = stratum_index(fit.strata, terms, "term")
    result = fit.estimates(index, list(units.values()), solver, fit.effect(": coefficients", analysis="cate"))
    small = [_small_warning(fit, stratum) for stratum in fit.strata if np.mean(is_clear[stratum]) < 0.5]
    return result._noted(small, share_warnings(fit))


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
        f"the share of {stratum} is not clearly above zero everywhere along the basis, so their projection is "
        f"unreliable. {small_stratum_remedy(fit, [stratum], 'Use fewer terms.')}"
    )
    return SMALL_STRATUM(detail, concerns=[stratum])


def _share_is_clear(units: Units, orthonormal: Array, back: Array, delta: Array) -> bool:
    """Project the share on the basis, and test it at each row. For indicators, that tests each group's share."""
    sample = units.sample
    shares = orthonormal @ sample.weigh(delta) / len(sample) @ orthonormal
    influence = np.linalg.solve(back, units.influence(back @ (orthonormal * (delta - shares)))) / units.count
    covariance = influence @ influence.T
    errors = np.sqrt(np.maximum((covariance @ orthonormal * orthonormal).sum(axis=0), 0))
    marks_groups = len(np.unique(shares.round(9))) <= len(back)
    tolerated = 0 if marks_groups else _TAILS
    return sample.mean(shares <= CLEARLY_POSITIVE * errors) <= tolerated
