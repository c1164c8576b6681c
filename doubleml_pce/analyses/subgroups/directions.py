"""The rule for the intervals of a projection's coefficients.

In the eigenvectors of mean(delta B B'), each coefficient is a plain ratio with a share of its own. For a basis of
indicators those directions are the groups, so the intervals are those of ``gate()``.
"""

from collections.abc import Iterator

import numpy as np

from doubleml_pce.analyses.checks.small_strata import CLEARLY_POSITIVE
from doubleml_pce.analyses.effects.probabilities import Average, events_of, followed_to_horizon, without_shifts
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.types import Array
from doubleml_pce.results.intervals.binomial import Binomial
from doubleml_pce.results.intervals.robust import Denominators, Noise, Robust
from doubleml_pce.results.intervals.wald import WALD, Wald
from doubleml_pce.results.units.base import Units

#: Below this, a value of an orthonormal direction is zero but for rounding.
_ROUNDING = 1e-7
#: A direction that lives on a smaller part of the rows is an end of a curve, where the data are always thin.
_THIN = 0.05


def coefficient_rule(
    fit: Fit, stratum: str, units: Units, orthonormal: Array, back: Array, influence: Array
) -> tuple[Robust, bool]:
    """Return the rule for a stratum's coefficients, and whether its share is unclear in more than a thin direction.

    Their ``influence`` is by (repetition, coefficient, unit).
    """
    sample = fit.sample
    deltas = [score.delta for score in fit.scores(stratum)]
    weights = sample.weigh(np.full(len(sample), 1 / len(sample)))
    _, vectors = np.linalg.eigh(orthonormal * (weights * np.mean(deltas, axis=0)) @ orthonormal.T)
    directions = vectors.T @ orthonormal
    to_coefficients = back @ vectors
    to_directions = np.linalg.inv(to_coefficients) / influence.shape[2]

    moments = []
    for delta, of_coefficients in zip(deltas, influence, strict=True):
        errors = to_directions @ of_coefficients[:, : units.count]
        by_row = np.square(directions)
        shares = by_row @ (weights * delta)
        by_row *= delta - orthonormal @ (weights * delta) @ orthonormal
        share_errors = units.errors(by_row)
        pairs = [(errors, errors), (errors, share_errors), (share_errors, share_errors)]
        moments.append([shares, *(np.einsum("ku,ku->k", first, second) for first, second in pairs)])
    shares, variances, covariances, share_variances = np.stack(moments, axis=-1)
    # At the thin end of a curve a share can be negative by chance, which says nothing of the rest of the curve.
    noise = Noise.of(np.abs(shares), np.sign(shares) * covariances, share_variances)
    marks_groups = np.count_nonzero(np.abs(directions) > _ROUNDING, axis=0).max() == 1
    is_thin = (np.square(np.square(directions)) @ weights > 1 / _THIN) & (not marks_groups)
    # A thin direction's large error must not let it decide the intervals where the curve has plenty of rows.
    errors = np.sqrt(np.where(is_thin[:, None], _THIN * variances.min(axis=0), variances))
    by_direction = Robust(_rule_of_events(fit, stratum, directions), Denominators.separate(errors, noise))
    is_small = np.median(noise.variance[~is_thin], axis=1) > CLEARLY_POSITIVE**-2
    return by_direction.combine(to_coefficients), bool(is_small.any())


def _rule_of_events(fit: Fit, stratum: str, directions: Array) -> Wald:
    """Write each direction's coefficient with four means: in each arm, one where it is positive and one where not."""
    events = events_of(fit)
    if events is None:
        return WALD
    fit = without_shifts(fit)
    sample = fit.sample
    scores = list(fit.scores(stratum))
    delta = np.mean([score.delta for score in scores], axis=0)
    units = [fit.units(stratum, arms=[arm]) for arm in (0, 1)]
    followed = [followed_to_horizon(fit, [stratum], arm) for arm in (0, 1)]

    def half(position: int, sign: int) -> Array:
        return np.where(sign * directions[position] > _ROUNDING, sign * directions[position], 0.0)

    masses = {
        (position, sign): sample.mean(delta * half(position, sign))
        for position in range(len(directions))
        for sign in (1, -1)
    }
    halves = [place for place, mass in masses.items() if abs(mass) > _ROUNDING]

    def averages(rep: int) -> Iterator[Average]:
        score = scores[rep]
        for arm in (0, 1):
            phi = score.phi(arm)
            weights = score.outcome_weights(arm)
            for place in halves:
                h = half(*place)
                yield Average(h * phi, h * delta, h * weights, units[arm], followed[arm])

    loadings = np.zeros((len(directions), len(halves)))
    for column, (position, sign) in enumerate(halves):
        loadings[position, column] = sign * masses[position, sign] / sample.mean(delta * directions[position] ** 2)
    proportions = events.of_averages(fit, map(averages, range(fit.n_rep)))
    return Binomial(proportions.combine(np.hstack([-loadings, loadings])))
