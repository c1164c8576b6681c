"""Quantiles of each stratum's outcome, and effects on them.

The outcome model is fitted once for each quantile, at a preliminary weighting estimate of it. This is the
localisation of Kallus, Mao and Uehara, which DoubleMLPQ uses too.
"""

from dataclasses import dataclass
from itertools import chain, product

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import norm

from doubleml_pce.analyses.base import ONLY_PLAIN_OUTCOME, ONLY_STRONG_INSTRUMENT, Auditing, analysis
from doubleml_pce.analyses.curves.assembly import arms_of, check_points, curve_estimand, curves, some_points
from doubleml_pce.analyses.curves.indicators import Indicators
from doubleml_pce.analyses.effects.probabilities import outcome_sizes
from doubleml_pce.analyses.instrument.possible import require_possible_distribution
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.progress import progress_bar
from doubleml_pce.core.types import Array
from doubleml_pce.results.estimand import Estimand
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.intervals.ranks import Inverse, if_needed
from doubleml_pce.results.units.base import Units, ratio
from doubleml_pce.scores.score import StratumScore


@dataclass(frozen=True, eq=False)
class _Weighted:
    """The weighting estimate of one stratum's distribution in one arm, over the outcome's distinct values."""

    values: Array
    ties: Array
    #: Negative weights can make the curve dip, so it is sorted.
    cumulative: Array
    total: float
    effective_rows: float

    @classmethod
    def of(cls, fit: Fit, score: StratumScore, arm: int) -> "_Weighted":
        rows = fit.rows(score.stratum, arm) & fit.sample.seen
        weights = fit.sample.weigh(score.outcome_weights(arm))[rows]
        values, position, ties = np.unique(fit.sample.y[rows], return_inverse=True, return_counts=True)
        total = float(weights.sum())
        cumulative = np.sort(np.bincount(position, weights).cumsum() / total)
        return cls(values, ties, cumulative, total, effective_rows=total**2 / (weights @ weights))

    def quantile(self, level: float) -> float:
        """Return the outcome at a level."""
        return float(self.values[min(int(np.searchsorted(self.cumulative, level - 1e-12)), len(self.values) - 1)])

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
    refuses={"s_continuous": "Use distribution()."} | ONLY_PLAIN_OUTCOME | ONLY_STRONG_INSTRUMENT,
    auditing=Auditing(refits=("ml_g",), probe=lambda own: {"levels": some_points(own)}),
)
def quantiles(fit: Fit, levels: ArrayLike, arm: int | None) -> Estimates:
    """Estimate one arm's quantiles in each stratum, or the differences between the arms."""
    points = check_levels(fit, levels)
    arms = arms_of(arm)
    distributions: _Distributions = {}
    for side, stratum in product(arms, fit.strata):
        require_possible_distribution(fit, stratum, side)
        distributions[stratum, side] = [_Weighted.of(fit, score, side) for score in fit.scores(stratum)]
    units = [fit.units(stratum, arms=arms) for stratum in fit.strata]
    n_fits = len(points) * len(distributions)
    indicators = Indicators(fit, fit.cells_of(*fit.strata, arms=arms), n_fits)

    units_of = dict(zip(fit.strata, units, strict=True))
    nominal = np.stack(outcome_sizes(fit, arms), axis=-1).reshape(-1, fit.n_rep, 2)
    sizes_of = dict(zip(distributions, nominal, strict=True))

    solved = []
    inverses: dict[tuple[str, int], list[list[Inverse]]] = {place: [] for place in distributions}
    with progress_bar(n_fits, "Quantiles") as bar:
        for level in points:
            results = []
            for place, weighted in distributions.items():
                found, of_level = _quantile(fit, indicators, place, level, weighted, units_of, sizes_of[place])
                results.append(found)
                inverses[place].append(if_needed(of_level, weighted[0].ties))
                bar.update()
            solved.append(fit.collect(units * len(arms), zip(*results, strict=True)))
    in_order = list(chain.from_iterable(inverses.values()))
    return curves(fit, units, solved, points, "level", quantile_estimand(fit, arm, fit.outcome), inverses=in_order)


def check_levels(fit: Fit, levels: ArrayLike) -> Array:
    """Return the levels of quantiles as an array, after checking them."""
    points = check_points(fit, levels, "levels")
    if not ((points > 0) & (points < 1)).all():
        raise RefusalError(f"levels must lie strictly between 0 and 1, but are {points.tolist()}.", "bad_argument")
    return points


def quantile_estimand(fit: Fit, arm: int | None, outcome: str) -> Estimand:
    """Return the estimand of one arm's quantiles, or of their differences, given the words for the outcome."""
    title = f"Quantile effect of {fit.sample.names.z} on {outcome}"
    return curve_estimand(fit, "quantile", arm, title, f"Quantile of {outcome}")


def _quantile(
    fit: Fit,
    indicators: Indicators,
    place: tuple[str, int],
    level: float,
    weighted: list[_Weighted],
    units: dict[str, Units],
    nominal_sizes: Array,
) -> tuple[list[tuple[float, Array]], list[Inverse]]:
    """Return each repetition's quantile of a (stratum, arm) with its influence values, and each one's curve."""
    sample = fit.sample
    stratum, arm = place
    preliminary = float(np.median([distribution.quantile(level) for distribution in weighted]))
    local_fit = indicators.at(preliminary, fit.cells_of(stratum, arms=[arm]))
    found = []
    inverses = []
    for distribution, score, sizes in zip(weighted, local_fit.scores(stratum), nominal_sizes, strict=True):
        # The score is weights * 1(Y <= t) + rest, so its root is a quantile of the weighted curve at a shifted level.
        rest = score.augmentation(arm) - level * score.delta
        shifted = -sample.mean(rest) * len(sample) / distribution.total
        value = distribution.quantile(shifted)
        at_root = score.outcome_weights(arm) * (sample.y <= value) + rest
        influence = (sample.mean(at_root) - at_root) * distribution.sparsity(shifted) / sample.mean(score.delta)
        found.append((value, influence))

        _, of_curve = ratio(sample, at_root, score.delta)
        curve = (distribution.values, distribution.cumulative, distribution.values)
        inverses.append(Inverse.of(curve, level, shifted, units[stratum].standard_error(of_curve), sizes))
    return found, inverses
