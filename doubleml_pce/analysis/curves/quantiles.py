"""Quantiles of each stratum's outcome, and effects on them.

The outcome model is fitted once for each quantile, at a preliminary weighting estimate of it. This is the
localisation of Kallus, Mao and Uehara, which DoubleMLPQ uses too.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import norm

from doubleml_pce._errors import RefusalError
from doubleml_pce._progress import progress_bar
from doubleml_pce._types import Array
from doubleml_pce._warnings import Symptom
from doubleml_pce.analysis.curves.distribution import arms_of, check_points, curves
from doubleml_pce.analysis.curves.indicators import Indicators
from doubleml_pce.analysis.effects.scales import title
from doubleml_pce.analysis.support import require_plain_outcome
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.inference.fit import Fit
from doubleml_pce.scores.score import StratumScore

#: A quantile needs about this many rows beyond it, and a point mass this many on it.
_LEAST_ROWS = 5


@dataclass(frozen=True, eq=False)
class _Weighted:
    """The weighting estimate of one stratum's distribution in one arm, over the outcome's distinct values."""

    values: Array
    ties: Array
    cumulative: Array
    total: float
    effective_rows: float

    @classmethod
    def of(cls, fit: Fit, own: StratumScore, arm: int) -> "_Weighted":
        rows = fit.rows(own.stratum, arm) & fit.sample.seen
        weights = fit.sample.weigh(own.outcome_weights(arm))[rows]
        values, position, ties = np.unique(fit.sample.y[rows], return_inverse=True, return_counts=True)
        total = float(weights.sum())
        return cls(values, ties, np.bincount(position, weights).cumsum() / total, total, total**2 / (weights @ weights))

    def position(self, level: float) -> int:
        """Find a quantile. Negative weights can make the curve dip; counting the points below rearranges it."""
        return min(int((self.cumulative < level - 1e-12).sum()), len(self.values) - 1)

    def sparsity(self, level: float) -> float:
        """Estimate one over the density by a difference of quantiles, with Hall and Sheather's bandwidth."""
        level = float(np.clip(level, 1e-3, 1 - 1e-3))
        z = norm.ppf(level)
        width = (1.5 * (1.96 * norm.pdf(z)) ** 2 / (2 * z * z + 1) / self.effective_rows) ** (1 / 3)
        while True:
            low, high = max(level - width, 0), min(level + width, 1)
            rise = self.values[self.position(high)] - self.values[self.position(low)]
            # Inside a point mass the window widens, so that the standard error is not zero.
            if rise > 0 or width > 1:
                return float(rise / (high - low))
            width *= 2


def quantiles(fit: Fit, levels: Any, arm: int | None) -> Estimates:
    """Estimate one arm's quantiles in each stratum, or the differences between the arms."""
    require_plain_outcome(fit, "quantiles()")
    points, arms, names = check_points(fit, levels, "levels"), arms_of(arm), fit.sample.names
    if not ((points > 0) & (points < 1)).all():
        raise RefusalError(f"levels must lie strictly between 0 and 1, but are {points.tolist()}.")
    weighted = {
        (stratum, z): [_Weighted.of(fit, own, z) for own in fit.scores(stratum)] for z in arms for stratum in fit.strata
    }
    units, solved, massed, extreme = [fit.units(stratum, arms=arms) for stratum in fit.strata], [], [], []
    # A fit in a single cell takes about half as long as one in all.
    indicators = Indicators(fit, fit.layout.cells_of(*fit.strata, arms=arms), len(points) * len(weighted) / 2)
    with progress_bar(len(points) * len(weighted), "Quantiles") as bar:
        for level in points:
            results = []
            for (stratum, z), own in weighted.items():
                results.append(_quantile(fit, indicators, stratum, z, level, own))
                where = f"{stratum} under {fit.arm_name(z)} at {level:g}"
                massed += [where] * any(
                    _has_mass(w, value, level) for w, (value, _) in zip(own, results[-1], strict=True)
                )
                extreme += [where] * bool(min(level, 1 - level) * own[0].effective_rows < _LEAST_ROWS)
                bar.update()
            solved.append(fit.collect(units * len(arms), zip(*results, strict=True)))
    notes = []
    if massed:
        notes.append(
            Symptom.POINT_MASS(
                f"many rows of {names.y!r} are tied at the quantile for {'; '.join(massed)}. Those standard "
                "errors are not valid: use distribution()."
            )
        )
    if extreme:
        remedy = "Choose levels nearer to 0.5."
        too_small = [u for (u, _), by_rep in weighted.items() if by_rep[0].effective_rows < 2 * _LEAST_ROWS]
        if too_small:
            strata = " and ".join(dict.fromkeys(too_small))
            remedy = f"No level has enough rows for {strata}: report their mean effect, and leave them out of strata."
        notes.append(
            Symptom.EXTREME_QUANTILE(
                f"fewer than {_LEAST_ROWS} effective rows lie beyond the quantile for {'; '.join(extreme)}. {remedy}"
            )
        )
    label = title(fit, "Quantile effect") if arm is None else f"Quantile of {names.y} under {fit.arm_name(arm)}"
    return curves(fit, units, solved, points, "level", label, notes)


def _quantile(
    fit: Fit, indicators: Indicators, stratum: str, arm: int, level: float, weighted: list[_Weighted]
) -> list[tuple[float, Array]]:
    """Return each repetition's quantile, with its influence values."""
    sample, cells = fit.sample, fit.layout.cells_of(stratum, arms=[arm])
    preliminary = float(np.median([own.values[own.position(level)] for own in weighted]))

    local, found = indicators.at(preliminary, cells), []
    for own, parts in zip(weighted, local.scores(stratum), strict=True):
        weights, delta = parts.outcome_weights(arm), parts.delta
        # The score is weights * 1(Y <= t) + rest, so its root is a quantile of the weighted curve at a shifted level.
        rest = parts.augmentation(arm) - level * delta
        shifted = -sample.mean(rest) * len(sample) / own.total
        value = own.values[own.position(shifted)]
        score = weights * (sample.y <= value) + rest
        found.append((value, (sample.mean(score) - score) * own.sparsity(shifted) / sample.mean(delta)))
    return found


def _has_mass(weighted: _Weighted, value: float, level: float) -> bool:
    """Say whether the ties at a quantile outweigh the sampling error of the distribution function there."""
    position = int(np.searchsorted(weighted.values, value))
    mass = np.diff(weighted.cumulative, prepend=0)[position]
    return bool(
        weighted.ties[position] >= _LEAST_ROWS and mass > np.sqrt(level * (1 - level) / weighted.effective_rows)
    )
