"""The fit's effects, shares and means, each as ratios of two means of the score's parts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import attrgetter

import pandas as pd

from doubleml_pce.analyses.effects.scales import effects, means
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.units.base import Units
from doubleml_pce.scores.residuals import Residuals

#: For each estimate, the values by row whose means are its numerator and its denominator.
Parts = Iterator[tuple[Array, Array]]


@dataclass(frozen=True)
class Quantity:
    """One value of the argument ``what``. The functions that take an index work in its order."""

    estimate: Callable[[Fit], Estimates]
    parts: Callable[[Fit, Residuals, pd.Index], Parts]
    units: Callable[[Fit, pd.Index], list[Units]]


def _parts_of_effects(fit: Fit, residuals: Residuals, index: pd.Index) -> Parts:
    for stratum in index:
        score = fit.score.of(residuals, stratum)
        yield score.phi(1) - score.phi(0), score.delta


def _parts_of_shares(fit: Fit, residuals: Residuals, index: pd.Index) -> Parts:
    for stratum in index:
        yield fit.score.of(residuals, stratum).delta, fit.score.everyone(residuals)


def _parts_of_means(fit: Fit, residuals: Residuals, index: pd.Index) -> Parts:
    for stratum, arm in index:
        score = fit.score.of(residuals, stratum)
        yield score.phi(arm), score.delta


EFFECTS = Quantity(effects, _parts_of_effects, lambda fit, index: [fit.units(stratum) for stratum in index])
SHARES = Quantity(attrgetter("reported_shares"), _parts_of_shares, lambda fit, index: [fit.units()] * len(index))
MEANS = Quantity(means, _parts_of_means, lambda fit, index: [fit.units(stratum, arms=[arm]) for stratum, arm in index])
_QUANTITIES = {"effects": EFFECTS, "shares": SHARES, "means": MEANS}


def quantity_named(what: object) -> Quantity:
    """Return what the argument ``what`` stands for."""
    if not isinstance(what, str) or what not in _QUANTITIES:
        raise RefusalError(f"what must be one of {list(_QUANTITIES)}, but is {what!r}.", "bad_argument")
    return _QUANTITIES[what]
