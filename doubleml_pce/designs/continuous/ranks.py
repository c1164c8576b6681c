"""Check the shape of the fitted law of S.

If the law is right, each row's rank in its own held-out law is uniform, also among the rows with a low or a high fitted
centre or spread. A tied value is spread evenly over its ranks, as Czado, Gneiting and Held (2009) propose.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from doubleml_pce.analyses.base import analysis
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.refits import on_rows
from doubleml_pce.core.acceptance import FALSE_REFUSALS, WRONG_SHAPE
from doubleml_pce.core.notes import Note
from doubleml_pce.core.quantiles import quantiles
from doubleml_pce.core.symptoms import SHAPE_OF_S
from doubleml_pce.core.types import Array
from doubleml_pce.designs.continuous.laws import Law
from doubleml_pce.designs.continuous.plots import plot_rank_histograms
from doubleml_pce.designs.continuous.settings import CONTINUOUS_S, continuous_design, continuous_residuals
from doubleml_pce.results.plots.style import Panels, Plot
from doubleml_pce.results.units.base import ratio

_BINS = 10
#: A longer table is checked on a seeded part of its rows.
_MOST_ROWS = 50_000
#: The shape is clearly wrong if so large a part of a band's ranks is misplaced beyond what chance gives...
_LARGE = 0.09
#: ... and chance alone would give that misfit in any of the bands less often than this.
_FALSE_ALARMS = 0.01
ALL_ROWS = "all rows"


class Band(NamedTuple):
    """The ranks of some rows of one arm."""

    #: The part of the ranks in each tenth.
    histogram: Array
    #: The part of the ranks that would have to move to make them uniform, after taking out sampling noise.
    misfit: float
    p_value: float


def rank_bands(fit: Fit) -> dict[tuple[int, str], Band]:
    """Return the ranks of the first repetition by (arm, band)."""
    arms = continuous_design(fit).varying_arms
    counted = np.flatnonzero(fit.sample.rows())
    if len(counted) > _MOST_ROWS:
        fit = on_rows(fit, np.sort(np.random.default_rng(0).choice(counted, _MOST_ROWS, replace=False)))
    bands = {}
    for z in arms:
        law = continuous_residuals(fit, 0).laws[z]
        by_bin = _parts_in_bins(fit, z, law)
        for name, rows in _bands(fit, z, law):
            bands[z, name] = _band(fit, by_bin, rows)
    return bands


def _parts_in_bins(fit: Fit, z: int, law: Law) -> Array:
    """Return the part of each row's rank that lies in each tenth, of shape (bin, row)."""
    sample = fit.sample
    rows = sample.rows(z)
    errors = ((np.asarray(sample.s_scores) - law.centre) / law.spread)[rows]
    order = np.argsort(errors)
    weights = sample.weigh(np.ones(len(sample)))[rows][order]
    cumulative = np.cumsum(weights) / weights.sum()

    # A value of S stands for the latent values between its threshold and the one before.
    position = np.minimum(np.searchsorted(law.values, sample.intermediate), len(law.values) - 1)
    edges = np.r_[-np.inf, law.thresholds]
    low, high = (
        np.interp((edges[position + k] - law.centre) / law.spread, errors[order], cumulative, 0) for k in (0, 1)
    )
    inner_cuts = np.arange(1, _BINS)[:, None] / _BINS
    below = np.clip((inner_cuts - low) / np.maximum(high - low, 1e-12), 0, 1)
    return np.diff(below, axis=0, prepend=0, append=1)


def _bands(fit: Fit, z: int, law: Law) -> Iterator[tuple[str, Array]]:
    """Yield all rows of the arm, and its thirds by the fitted centre and by the fitted spread."""
    sample = fit.sample
    in_arm = sample.rows(z)
    yield ALL_ROWS, in_arm
    if not sample.x.shape[1]:
        return
    for kind, values in (("centre", law.centre), ("spread", law.spread)):
        cuts = quantiles(values[in_arm], sample.weigh(np.ones(len(sample)))[in_arm], np.array([1, 2]) / 3)
        third = np.searchsorted(cuts, values)
        for number, name in enumerate(("low", "middle", "high")):
            if (rows := in_arm & (third == number)).any():
                yield f"{name} {kind}", rows


def _band(fit: Fit, by_bin: Array, rows: Array) -> Band:
    sample = fit.sample
    units = fit.units(rows=rows)
    solved = [ratio(sample, parts * rows, rows) for parts in by_bin]
    histogram = np.array([part for part, _ in solved])
    weights = sample.weigh(1.0 * rows)
    of_independent_rows = (1 - 1 / _BINS) / _BINS * (weights @ weights) / weights.sum() ** 2
    # The observed variance allows for clusters. It is never taken to be less than that of independent rows.
    observed = np.mean([units.standard_error(influence) ** 2 for _, influence in solved])
    variance = max(observed, of_independent_rows)

    squares = np.sum((histogram - 1 / _BINS) ** 2)
    p_value = chi2.sf(squares / variance * (1 - 1 / _BINS), _BINS - 1)
    beyond_chance = np.sqrt(max(1 - _BINS * variance / max(squares, 1e-300), 0))
    return Band(histogram, float(beyond_chance * np.abs(histogram - 1 / _BINS).sum() / 2), float(p_value))


def rank_rows(fit: Fit) -> dict[tuple[str, str], float]:
    """Return the rows for ``diagnostics()``."""
    bands = {f"{fit.sample.names.cell(z)}, {name}": band for (z, name), band in rank_bands(fit).items()}
    misfits = {("misplaced ranks of S", item): band.misfit for item, band in bands.items()}
    return misfits | {("p-value of that misfit", item): band.p_value for item, band in bands.items()}


def rank_notes(fit: Fit) -> list[Note]:
    """Refuse a large misfit that is beyond doubt, if the estimates rest on the law. Return a note on any other."""
    bands = rank_bands(fit)
    clear = {place: band for place, band in bands.items() if band.p_value < _FALSE_ALARMS / len(bands)}
    if not clear:
        return []
    (z, name), band = max(clear.items(), key=lambda item: item[1].misfit)
    if band.misfit < _LARGE:
        return []
    names = fit.sample.names
    among = "" if name == ALL_ROWS else f" and a {name.replace(' ', ' fitted ')}"
    finding = (
        f"the rows with {names.cell(z)}{among}, {band.misfit:.0%} of the ranks of {names.s} in its fitted law are "
        "misplaced. The covariates may change its shape, and not only its centre and spread."
    )
    remedy = "Cut S into bands and list them in s_levels, or fit within groups that have one shape each."
    if not fit.design.needs_strata_model:
        consequence = "The estimates then rest on the models of the treatment and the outcome alone."
    elif band.p_value < FALSE_REFUSALS / len(bands):
        finding = f"Among {finding} That biases the estimates, however many rows there are."
        return [fit.plan.acceptance.refuse(WRONG_SHAPE, finding, remedy, [names.s])]
    else:
        consequence = "The estimates assume that they do not, and this may be chance."
    return [SHAPE_OF_S(f"among {finding} {consequence} See plot_ranks(). {remedy}", columns=[names.s])]


@analysis(needs=CONTINUOUS_S)
def plot_ranks(fit: Fit, ax: Panels) -> Plot:
    """Draw the histograms of the ranks, with a panel for each arm and each kind of band."""
    panels: dict[str, dict[str, Array]] = {}
    bands = rank_bands(fit)
    has_thirds = any(name != ALL_ROWS for _, name in bands)
    for (z, name), band in bands.items():
        arm = fit.sample.names.cell(z)
        if name != ALL_ROWS:
            third, kind = name.split()
            panels.setdefault(f"{arm}, by fitted {kind}", {})[third] = band.histogram
        elif not has_thirds:
            panels[arm] = {name: band.histogram}
    return plot_rank_histograms(panels, f"Rank of {fit.sample.names.s} in its fitted law", ax)
