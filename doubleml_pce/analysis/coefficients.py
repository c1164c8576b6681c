"""The coefficients of an effect's projection on a basis."""

from collections.abc import Hashable, Iterator

import numpy as np
from scipy.linalg import qr, solve_triangular

from doubleml_pce._types import Array
from doubleml_pce._warnings import Symptom, warn
from doubleml_pce.analysis.effects import effect_parts, shares, title
from doubleml_pce.analysis.small_strata import share_warnings
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.inference.record import Fit, stratum_index
from doubleml_pce.inference.units import by_unit
from doubleml_pce.scores.inputs import ScoreInputs


def coefficients(fit: Fit, basis: Array, terms: list[Hashable]) -> Estimates:
    """Solve the sum of B (phi1 - phi0 - delta B'beta) = 0, with the sandwich variance."""
    sample = fit.sample
    weighted = basis * np.sqrt(sample.weigh(np.full(len(sample), 1 / len(sample))))[:, None]
    triangle = qr(weighted, mode="economic")[1]
    redundant = np.abs(np.diag(triangle)) <= 1e-9 * np.linalg.norm(weighted, axis=0)[: len(triangle)]
    if redundant.any() or len(terms) > len(sample):
        raise ValueError(
            f"The basis is collinear: {terms[int(redundant.argmax())]!r} follows from the columns before it. Remove it."
        )
    # An orthonormal basis keeps the equations well conditioned, whatever the columns' scales.
    back = solve_triangular(triangle, np.eye(len(terms)))
    orthonormal, thin = (basis @ back).T, set()

    def solver(inputs: ScoreInputs, rep: int) -> Iterator[tuple[float, Array]]:
        for stratum in fit.strata:
            numerator, delta = effect_parts(fit, inputs, stratum)
            jacobian = sample.weigh(orthonormal * delta) @ orthonormal.T / len(sample)
            if np.linalg.eigvalsh(jacobian)[0] <= 0:
                thin.add(stratum)
            beta = np.linalg.solve(jacobian, orthonormal @ sample.weigh(numerator) / len(sample))
            influence = back @ np.linalg.solve(jacobian, orthonormal * (numerator - delta * (beta @ orthonormal)))
            yield from ((value, by_unit(sample, rows)) for value, rows in zip(back @ beta, influence, strict=True))

    result = fit.estimates(stratum_index(fit.strata, terms, "term"), solver, f"{title(fit)}: coefficients")
    detail = (
        "the estimated share of {} is not positive everywhere along the basis, so their projection is "
        "unreliable. Use fewer terms."
    )
    result.notes = warn(
        [Symptom.SMALL_STRATUM(detail.format(u)) for u in fit.strata if u in thin] + share_warnings(fit, shares(fit))
    )
    return result
