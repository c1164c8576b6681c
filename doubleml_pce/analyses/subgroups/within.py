"""Effects within groups of rows, on any scale. Each group has its own share in the denominator."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from doubleml_pce.analyses.effects.probabilities import (
    Average,
    events_of,
    followed_to_horizon,
    treated_minus_control,
    without_shifts,
)
from doubleml_pce.analyses.effects.scales import logged
from doubleml_pce.analyses.effects.shares import CLEARLY_POSITIVE
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.subgroups.members import Part, gathered
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.progress import tracked
from doubleml_pce.core.types import Array
from doubleml_pce.results.estimand import Estimand
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.intervals.binomial import Binomial, Logged
from doubleml_pce.results.intervals.robust import Denominators, Noise, Robust
from doubleml_pce.results.intervals.wald import WALD, Wald
from doubleml_pce.results.units.base import Units

#: A denominator is not clearly above zero if its squared relative error is larger than this.
UNCLEAR = CLEARLY_POSITIVE**-2


class Within(NamedTuple):
    """Some effects within groups, and what is needed to judge them."""

    estimates: Estimates
    #: The units of each estimate in the first repetition.
    units: list[Units]
    #: The squared relative error of each share, by repetition. It is infinite if the share bounds nothing.
    share_noise: Array
    #: Marks the ratio metrics whose second column has a mean that is not clearly away from zero in an arm.
    has_small_divisor: Array

    @property
    def is_small(self) -> Array:
        """Marks the estimates whose share is not clearly above zero."""
        return np.median(self.share_noise, axis=1) > UNCLEAR


class _Arm(NamedTuple):
    """What is kept of one arm's mean in one part. The fields are numbers, or arrays by (estimate, arm, repetition)."""

    mean: Array
    #: The mean and its standard error on the scale of the effect.
    value: Array
    error: Array
    #: What it divides by, with that one's variance and its covariance with the value.
    denominator: Array
    covariance: Array
    variance: Array
    #: The stratum's share of the group, and its variance.
    share: Array
    share_variance: Array


def effects_within(
    fit: Fit, index: pd.Index, parts: Sequence[Sequence[Part]], estimand: Estimand, divisor: Fit | None = None
) -> Within:
    """Estimate an effect for each label of the index. ``parts`` has each repetition's part for each of them.

    With a ``divisor``, the effect is on a ratio metric: the mean of the fit's outcome over that of the divisor's.
    """
    found = []
    errors = []
    for rep in tracked(range(fit.n_rep), fit.n_rep, "Groups"):
        of_parts, errors_of_parts = zip(*_solved(fit, rep, index, parts[rep], estimand, divisor), strict=True)
        found.append(of_parts)
        errors.append(errors_of_parts)
    arms = _Arm(*np.transpose(found, (3, 1, 2, 0)))
    influence = gathered(fit, parts, errors)

    share = Noise.of(arms.share[:, 0], arms.covariance[:, 1] - arms.covariance[:, 0], arms.share_variance[:, 0])
    # Without two outcomes in each of its cells, a group shows nothing of their variance.
    is_bare = np.any([fewest_outcomes(record, parts) < 2 for record in (fit, divisor or fit)], axis=0)
    share.variance[is_bare] = np.inf
    if divisor is None:
        denominators = Denominators.separate(influence.standard_errors(), share)
        has_small_divisor = np.zeros(len(index), dtype=bool)
    else:
        denominators, has_small_divisor = _totals_as_denominators(arms, is_bare)
    rule = Robust(_rule_of_events(fit, parts, arms, estimand), denominators)
    estimates = Estimates(index, arms.value[:, 1] - arms.value[:, 0], influence, estimand, rule=rule)
    estimates = estimates._beside(arms.share[:, 0], arms.mean[:, 0], arms.mean[:, 1])
    return Within(estimates, [part.units for part in parts[0]], share.variance, has_small_divisor)


def _solved(
    fit: Fit, rep: int, index: pd.Index, parts: Sequence[Part], estimand: Estimand, divisor: Fit | None
) -> Iterator[tuple[list[tuple[Any, ...]], Array]]:
    """Yield, for each part, the fields of :class:`_Arm` in both arms, and what each unit adds to the effect's error."""
    residuals = fit.residuals(rep)
    ones = np.ones(len(fit.sample))
    labels = iter(index)
    for stratum, of_stratum in groupby(parts, attrgetter("stratum")):
        score = fit.score.of(residuals, stratum)
        numerators = [score.phi(arm) for arm in (0, 1)]
        denominators = [score.delta, score.delta]
        if divisor is not None:
            of_divisor = divisor.score.of(divisor.residuals(rep), stratum)
            denominators = [of_divisor.phi(arm) for arm in (0, 1)]

        for _, group, units in of_stratum:
            label = next(labels)
            share, share_errors = group.ratio(units, score.delta, ones)
            share_variance = share_errors @ share_errors
            fields = []
            errors_by_arm = []
            for arm in (0, 1):
                size, size_errors = share, share_errors
                if divisor is not None:
                    size, size_errors = group.ratio(units, denominators[arm], ones)
                    _require_divisor(divisor, size, label, arm)
                mean, errors = group.ratio(units, numerators[arm], denominators[arm])
                value = mean
                if estimand.is_logged:
                    value, errors = logged(mean, errors, estimand.scale, _whose(fit, label, arm))
                of_denominator = (size, errors @ size_errors, size_errors @ size_errors)
                fields.append((mean, value, np.sqrt(errors @ errors), *of_denominator, share, share_variance))
                errors_by_arm.append(errors)
            yield fields, errors_by_arm[1] - errors_by_arm[0]


def _whose(fit: Fit, label: str | tuple[str, ...], arm: int) -> str:
    """Name one arm of an estimate, whose label is a stratum and then any factor and group."""
    stratum, *group = label if isinstance(label, tuple) else [label]
    where = f" in the group {' = '.join(map(str, group))}" if group else ""
    return f"{stratum}{where} under {fit.arm_name(arm)}"


def _require_divisor(divisor: Fit, total: float, label: str | tuple[str, ...], arm: int) -> None:
    if total == 0:
        name = divisor.sample.names.y
        raise RefusalError(
            f"The mean of {name!r} is 0 for {_whose(divisor, label, arm)}, so a ratio to it is undefined there. Leave "
            "them out of strata, or ask for the two columns separately.",
            "zero_denominator",
            [name],
        )


def _totals_as_denominators(arms: _Arm, is_bare: Array) -> tuple[Denominators, Array]:
    """Describe what ratio metrics divide by, and mark those for which it is unclear.

    The share cancels in each arm, which leaves the stratum's total of the second column.
    """
    n_estimates, n_rep = is_bare.shape
    # A robust set needs a positive denominator, and a ratio is the same if both of its parts change their sign.
    signs = np.where(np.median(arms.denominator, axis=2, keepdims=True) < 0, -1, 1)
    noise = Noise.of(signs * arms.denominator, signs * arms.covariance, arms.variance)
    variance = np.where(is_bare[:, None], np.inf, noise.variance)
    by_arm = Noise(noise.covariance.reshape(-1, n_rep), variance.reshape(-1, n_rep))
    denominators = Denominators.separate(arms.error.reshape(-1, n_rep), by_arm)
    is_unclear = np.median(variance, axis=2).max(axis=1) > UNCLEAR
    return denominators.combine(treated_minus_control(n_estimates)), is_unclear


def fewest_outcomes(fit: Fit, parts: Sequence[Sequence[Part]]) -> Array:
    """Count, by part and repetition, the group's outcomes in the stratum's cells of the arm that has fewer."""
    cells = {}
    for stratum in {part.stratum for part in parts[0]}:
        cells[stratum] = np.array([fit.rows(stratum, arm) & fit.sample.seen for arm in (0, 1)])
    counts = [[cells[stratum][:, group.rows].sum(axis=1).min() for stratum, group, _ in own] for own in parts]
    return np.transpose(counts)


def _rule_of_events(fit: Fit, parts: Sequence[Sequence[Part]], arms: _Arm, estimand: Estimand) -> Wald:
    """Write each effect with its two arms' mean outcomes."""
    events = events_of(fit)
    if events is None:
        return WALD
    fit = without_shifts(fit)

    def averages(rep: int) -> Iterator[Average]:
        residuals = fit.residuals(rep)
        for stratum, of_stratum in groupby(parts[rep], attrgetter("stratum")):
            score = fit.score.of(residuals, stratum)
            by_arm = [(score.phi(arm), score.outcome_weights(arm)) for arm in (0, 1)]
            followed = [followed_to_horizon(fit, [stratum], arm) for arm in (0, 1)]
            for _, group, units in of_stratum:
                for (phi, weights), part in zip(by_arm, followed, strict=True):
                    yield Average(phi[group.rows], score.delta[group.rows], weights[group.rows], units, part)

    proportions = events.of_averages(fit, map(averages, range(fit.n_rep)))
    # In a ratio metric, the mean outcome is divided by the mean of the second column. Otherwise these are 1.
    slopes = 1 / np.median(arms.denominator / arms.share, axis=2).ravel()
    if estimand.is_logged:
        means = Logged(arms.mean.reshape(len(slopes), -1), events.unit * slopes, estimand.scale == "odds_ratio")
        proportions = replace(proportions, loadings=sparse.eye_array(len(slopes), format="csr"), logged=means)
    else:
        proportions = proportions.combine(sparse.diags_array(slopes))
    return Binomial(proportions.combine(treated_minus_control(len(parts[0]))))
