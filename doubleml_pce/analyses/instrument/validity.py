"""Test an instrument: the outcomes that it implies for the compliers must have chances of at least zero.

The inequalities are those of Balke and Pearl (1997) and Kitagawa (2015). The bound on the part of a stratum that is
affected is that of Kwon and Roth, "Testing mechanisms".
"""

from collections.abc import Iterator
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.analyses.base import ONLY_RESPONDENTS, analysis
from doubleml_pce.analyses.curves.assembly import check_points
from doubleml_pce.analyses.curves.indicators import Indicators
from doubleml_pce.analyses.instrument.designs import TWO_LEVELS_UNDER_MONOTONICITY
from doubleml_pce.analyses.instrument.inequalities import SIGNIFICANCE, InequalityTest, Shares, share_and_error
from doubleml_pce.analyses.instrument.sides import written
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.limits import Limit
from doubleml_pce.core.progress import tracked
from doubleml_pce.core.quantiles import quantiles
from doubleml_pce.core.types import Array
from doubleml_pce.data.outcome import require_outcome
from doubleml_pce.results.estimand import LEVEL
from doubleml_pce.results.intervals.wald import quantile
from doubleml_pce.results.labels import index_of, stratum_index
from doubleml_pce.results.units.dominance import dominance_warnings
from doubleml_pce.scores.events import Event

DEFAULT_BINS = 5
_UNCENSORED = {"censoring": "It needs each row's outcome. Test an outcome that is always seen, in a fit of its own."}


@analysis("test_instrument", refuses=TWO_LEVELS_UNDER_MONOTONICITY | _UNCENSORED | ONLY_RESPONDENTS)
def instrument_test(fit: Fit, bins: Any) -> InequalityTest:
    """Test that treatment takes no outcomes from the never-takers' or the always-takers' side of S."""
    sample = fit.sample
    names = sample.names
    fit = fit.unrestricted()
    strata = fit.design.unmoved(fit)
    if not strata:
        raise RefusalError(
            "These data identify no effect for never-takers or always-takers, so there is nothing to test.",
            "nothing_to_test",
        )
    require_outcome(sample, fit.cells_of(*strata))
    cuts = _cuts(fit, bins)
    labels = _bin_labels(fit, cuts)
    occupied = {stratum: _occupied_bins(fit, stratum, cuts) for stratum in strata}
    places = [(stratum, position) for stratum in strata for position in occupied[stratum]]

    found = dict(_estimated(fit, strata, cuts))
    values, errors = np.transpose([found[place] for place in places], (2, 0, 1))
    units = fit.units()
    shares = Shares(values, errors, np.full(len(places), units.df))
    index = index_of([(stratum, labels[position]) for stratum, position in places], ["stratum", "bin"])
    title = f"Test of {names.z} as an instrument (the exclusion restriction and monotonicity)"
    if_rejected = (
        f"At the 5 % level, {names.z} changes {names.y} other than through {names.s}, or moves {names.s} both ways, or "
        "is confounded. The test cannot say which."
    )
    return InequalityTest(
        shares.table(index),
        fit.estimand("test", title, LEVEL),
        if_rejected,
        _affected(fit, strata, shares, index),
        tuple(dominance_warnings(stratum_index(strata), [units] * len(strata))),
    )


def _seen_outcomes(fit: Fit) -> tuple[Array, Array]:
    """Return all outcomes that were seen, and their weights."""
    sample = fit.sample
    rows = sample.rows() & sample.seen
    return sample.y[rows], sample.weigh(np.ones(len(sample)))[rows]


def _cuts(fit: Fit, bins: Any) -> Array:
    """Return the upper end of each bin but the last, in order."""
    if pd.api.types.is_list_like(bins):
        return np.sort(check_points(fit, bins, "bins"))
    if not isinstance(bins, Integral) or int(bins) < 2:
        raise RefusalError(
            f"bins must be a whole number from 2 on, or a list of cuts, but is {bins!r}.", "bad_argument"
        )
    n_bins = int(bins)
    Limit.POINTS.require(n_bins, "bins")
    outcomes, weights = _seen_outcomes(fit)
    cuts = np.unique(outcomes)
    if len(cuts) > n_bins:
        cuts = np.unique(quantiles(outcomes, weights, np.arange(1, n_bins) / n_bins))
    return cuts[cuts < outcomes.max()]


def _bin_labels(fit: Fit, cuts: Array) -> list[str]:
    """Name each bin by its ends, with as many digits as tell them apart, or by its value if all have only one."""
    y = fit.sample.names.y
    values = np.unique(_seen_outcomes(fit)[0])
    is_by_value = np.array_equal(values[:-1], cuts)
    shown = values if is_by_value else cuts
    digits = next((n for n in range(4, 17) if len({written(value, n) for value in shown}) == len(shown)), 17)
    ends = [written(value, digits) for value in shown]
    if is_by_value:
        return [f"{y} = {end}" for end in ends]
    if not ends:
        return [f"any {y}"]
    return [f"{y} <= {ends[0]}", *(f"{low} < {y} <= {high}" for low, high in pairwise(ends)), f"{y} > {ends[-1]}"]


def _occupied_bins(fit: Fit, stratum: str, cuts: Array) -> list[int]:
    """Return the positions of the bins that hold an outcome from either of a stratum's cells."""
    rows = (fit.rows(stratum, 0) | fit.rows(stratum, 1)) & fit.sample.seen
    return np.unique(np.searchsorted(cuts, fit.sample.y[rows])).tolist()


def _estimated(
    fit: Fit, strata: tuple[str, ...], cuts: Array
) -> Iterator[tuple[tuple[str, int], list[tuple[float, float]]]]:
    """Yield each (stratum, position of a bin), with the share that it implies and its error in each repetition."""
    units = fit.units()
    repetitions = list(fit.repetitions())
    below: dict[str, list[Event]] = {}
    for position, up_to_cut in enumerate(_cumulative_events(fit, strata, cuts)):
        for stratum, events in up_to_cut.items():
            in_bin = [event - lower for event, lower in zip(events, below[stratum], strict=True)] if below else events
            # The movers join the stratum's level of S in the arm in which they share its cell.
            sign = 1 - 2 * fit.score.own_arm(stratum)
            found = [
                share_and_error(units, sign * event.change, event.null_deviations(residuals))
                for event, residuals in zip(in_bin, repetitions, strict=True)
            ]
            yield (stratum, position), found
        below = up_to_cut


def _cumulative_events(fit: Fit, strata: tuple[str, ...], cuts: Array) -> Iterator[dict[str, list[Event]]]:
    """For each cut and then for no limit, yield each stratum's event "its level of S, and Y up to there"."""
    levels = {stratum: fit.layout.cell(stratum, 0)[1] for stratum in strata}
    cells = fit.cells_of(*strata)
    indicators = Indicators(fit, cells, len(cuts))
    for cut in tracked(cuts, len(cuts), "Bins"):
        repetitions = list(indicators.at(cut, cells).repetitions())
        yield {stratum: [Event.with_outcome(each, level) for each in repetitions] for stratum, level in levels.items()}
    yield {stratum: [Event.at_level(each, level) for each in fit.repetitions()] for stratum, level in levels.items()}


def _affected(fit: Fit, strata: tuple[str, ...], shares: Shares, index: pd.Index) -> pd.DataFrame:
    """Bound from below the part of each stratum whose outcome treatment changes."""
    n_negative = np.maximum(shares.are_negative.sum(axis=0), 1)
    critical = -quantile(SIGNIFICANCE / (2 * n_negative), shares.df[:, None])
    deficits = {"estimate": -shares.values, "lower limit": -shares.values - critical * shares.errors}
    rows = []
    for stratum in strata:
        is_own = index.get_level_values("stratum") == stratum
        size = np.maximum(fit.shares[stratum].all_coef[0], 1e-300)
        parts = [np.maximum(deficit[is_own], 0).sum(axis=0) / size for deficit in deficits.values()]
        rows.append(np.median(np.minimum(parts, 1), axis=1))
    return pd.DataFrame(rows, index=stratum_index(strata), columns=list(deficits))
