"""Quantiles of each stratum's outcome, and effects on them.

The outcome model is fitted once for each quantile, at a preliminary weighting estimate of it. This is the
localisation of Kallus, Mao and Uehara, which DoubleMLPQ uses too.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import norm

from doubleml_pce.analyses.base import ONLY_PLAIN_OUTCOME, Auditing, analysis
from doubleml_pce.analyses.curves.assembly import arms_of, check_points, curve_estimand, curves, some_points
from doubleml_pce.analyses.curves.indicators import Indicators
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note
from doubleml_pce.core.progress import progress_bar
from doubleml_pce.core.symptoms import EXTREME_QUANTILE, POINT_MASS
from doubleml_pce.core.types import Array
from doubleml_pce.results.estimand import Estimand
from doubleml_pce.results.estimates import Estimates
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
    def of(cls, fit: Fit, score: StratumScore, arm: int) -> "_Weighted":
        rows = fit.rows(score.stratum, arm) & fit.sample.seen
        weights = fit.sample.weigh(score.outcome_weights(arm))[rows]
        values, position, ties = np.unique(fit.sample.y[rows], return_inverse=True, return_counts=True)
        total = float(weights.sum())
        cumulative = np.bincount(position, weights).cumsum() / total
        return cls(values, ties, cumulative, total, effective_rows=total**2 / (weights @ weights))

    def position(self, level: float) -> int:
        """Find a quantile. Negative weights can make the curve dip; counting the points below rearranges it."""
        return min(int((self.cumulative < level - 1e-12).sum()), len(self.values) - 1)

    def quantile(self, level: float) -> float:
        """Return the outcome at a level."""
        return float(self.values[self.position(level)])

    def has_mass(self, value: float, level: float) -> bool:
        """Say whether the ties at a quantile outweigh the sampling error of the distribution function there."""
        position = int(np.searchsorted(self.values, value))
        mass = np.diff(self.cumulative, prepend=0)[position]
        error = np.sqrt(level * (1 - level) / self.effective_rows)
        return bool(self.ties[position] >= _LEAST_ROWS and mass > error)

    def sparsity(self, level: float) -> float:
        """Estimate one over the density by a difference of quantiles, with Hall and Sheather's bandwidth."""
        level = float(np.clip(level, 1e-3, 1 - 1e-3))
        z = norm.ppf(level)
        width = (1.5 * (1.96 * norm.pdf(z)) ** 2 / (2 * z * z + 1) / self.effective_rows) ** (1 / 3)
        while True:
            low = max(level - width, 0)
            high = min(level + width, 1)
            rise = self.quantile(high) - self.quantile(low)
            # Inside a point mass the window widens, so that the standard error is not zero.
            if rise > 0 or width > 1:
                return float(rise / (high - low))
            width *= 2


#: The weighting estimates by (stratum, arm), one for each repetition.
_Distributions = dict[tuple[str, int], list[_Weighted]]


@analysis(
    refuses={"s_continuous": "Use distribution()."} | ONLY_PLAIN_OUTCOME,
    auditing=Auditing(refits=("ml_g",), probe=lambda own: {"levels": some_points(own)}),
)
def quantiles(fit: Fit, levels: ArrayLike, arm: int | None) -> Estimates:
    """Estimate one arm's quantiles in each stratum, or the differences between the arms."""
    points = check_levels(fit, levels)
    arms = arms_of(arm)
    distributions: _Distributions = {}
    for side, stratum in product(arms, fit.strata):
        distributions[stratum, side] = [_Weighted.of(fit, score, side) for score in fit.scores(stratum)]
    units = [fit.units(stratum, arms=arms) for stratum in fit.strata]
    n_fits = len(points) * len(distributions)
    indicators = Indicators(fit, fit.layout.cells_of(*fit.strata, arms=arms), n_fits)

    solved = []
    at_point_mass = []
    with progress_bar(n_fits, "Quantiles") as bar:
        for level in points:
            results = []
            for (stratum, side), weighted in distributions.items():
                by_repetition = _quantile(fit, indicators, stratum, side, level, weighted)
                results.append(by_repetition)
                pairs = zip(weighted, by_repetition, strict=True)
                if any(distribution.has_mass(value, level) for distribution, (value, _) in pairs):
                    at_point_mass.append(_place(fit, stratum, side, level))
                bar.update()
            solved.append(fit.collect(units * len(arms), zip(*results, strict=True)))

    notes = _point_mass_warnings(fit, at_point_mass) + _edge_warnings(fit, distributions, points)
    return curves(fit, units, solved, points, "level", quantile_estimand(fit, arm), notes)


def check_levels(fit: Fit, levels: ArrayLike) -> Array:
    """Return the levels of quantiles as an array, after checking them."""
    points = check_points(fit, levels, "levels")
    if not ((points > 0) & (points < 1)).all():
        raise RefusalError(f"levels must lie strictly between 0 and 1, but are {points.tolist()}.", "bad_argument")
    return points


def quantile_estimand(fit: Fit, arm: int | None) -> Estimand:
    """Return the estimand of one arm's quantiles, or of their differences."""
    names = fit.sample.names
    return curve_estimand(fit, "quantile", arm, f"Quantile effect of {names.z} on {names.y}", f"Quantile of {names.y}")


def _quantile(
    fit: Fit, indicators: Indicators, stratum: str, arm: int, level: float, weighted: list[_Weighted]
) -> list[tuple[float, Array]]:
    """Return each repetition's quantile, with its influence values."""
    sample = fit.sample
    preliminary = float(np.median([distribution.quantile(level) for distribution in weighted]))
    local_fit = indicators.at(preliminary, fit.layout.cells_of(stratum, arms=[arm]))
    found = []
    for distribution, score in zip(weighted, local_fit.scores(stratum), strict=True):
        # The score is weights * 1(Y <= t) + rest, so its root is a quantile of the weighted curve at a shifted level.
        rest = score.augmentation(arm) - level * score.delta
        shifted = -sample.mean(rest) * len(sample) / distribution.total
        value = distribution.quantile(shifted)
        at_root = score.outcome_weights(arm) * (sample.y <= value) + rest
        influence = (sample.mean(at_root) - at_root) * distribution.sparsity(shifted) / sample.mean(score.delta)
        found.append((value, influence))
    return found


def _place(fit: Fit, stratum: str, arm: int, level: float) -> str:
    return f"{stratum} under {fit.arm_name(arm)} at {level:g}"


def _point_mass_warnings(fit: Fit, places: list[str]) -> list[Note]:
    if not places:
        return []
    detail = (
        f"many rows of {fit.sample.names.y!r} are tied at the quantile for {'; '.join(places)}. Those standard "
        "errors are not valid: use distribution()."
    )
    return [POINT_MASS(detail, columns=[fit.sample.names.y])]


def _edge_warnings(fit: Fit, distributions: _Distributions, levels: Array) -> list[Note]:
    """Warn of the quantiles that have too few rows beyond them."""
    sizes = {key: by_repetition[0].effective_rows for key, by_repetition in distributions.items()}
    places = []
    for level, (stratum, arm) in product(levels, sizes):
        if min(level, 1 - level) * sizes[stratum, arm] < _LEAST_ROWS:
            places.append(_place(fit, stratum, arm, level))
    if not places:
        return []
    remedy = "Choose levels nearer to 0.5."
    too_small = [stratum for (stratum, _), size in sizes.items() if size < 2 * _LEAST_ROWS]
    if too_small:
        strata = " and ".join(dict.fromkeys(too_small))
        remedy = f"No level has enough rows for {strata}: report their mean effect, and leave them out of strata."
    detail = f"fewer than {_LEAST_ROWS} effective rows lie beyond the quantile for {'; '.join(places)}. {remedy}"
    return [EXTREME_QUANTILE(detail, columns=[fit.sample.names.y])]
