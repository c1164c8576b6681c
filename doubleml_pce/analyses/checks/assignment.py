"""Check a known probability of treatment against the arms, overall and by its own value."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import rel_entr

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.acceptance import FALSE_REFUSALS, RATIO_MISMATCH
from doubleml_pce.core.notes import Note
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.nuisances.propensity import Propensity
from doubleml_pce.data.sample import Sample

#: The rarer arm's part may be off by this part of itself, as it is if a third is written with three digits.
_ROUNDING = 0.002
#: Among rows with similar probabilities it may be off by more, since those may have been estimated.
_MISCALIBRATION = 0.1
#: Probabilities that differ by row are tested in so many bands of their values, one way after the other.
_BANDS = (2, 10)


class _Group(NamedTuple):
    """Some rows, whose part in the treated arm is tested."""

    rows: Array
    tolerance: float
    which: str = ""


def mismatch_notes(unfitted: Fit) -> list[Note]:
    """Refuse a known probability that the arms refute. Return a remark if that was accepted."""
    for propensity in unfitted.plan.assignment:
        is_given = propensity.known is not None and not isinstance(propensity.known, str)
        if is_given and (finding := _mismatch(unfitted, propensity)):
            remedy = (
                "If rows were lost after assignment, find them: the loss can bias every estimate. If the probability "
                "is wrong, correct it."
            )
            return [unfitted.plan.acceptance.refuse(RATIO_MISMATCH, finding, remedy, [unfitted.sample.names.z])]
    return []


def _mismatch(unfitted: Fit, propensity: Propensity) -> str:
    """Describe the first group of rows that refutes a probability. The text is empty if none does."""
    sample = unfitted.sample
    # One number holds for everyone who entered the study. Values by row need only be valid in the rows that count.
    weights = sample.weights if np.ndim(propensity.known) else unfitted.design.sampling_weights(sample)
    weights = np.ones(len(sample)) if weights is None else weights
    is_treated = propensity.target(sample)
    chances = np.broadcast_to(propensity.known, len(sample))
    rows = np.flatnonzero((weights > 0) & (is_treated | (sample.z == 0)))
    groups = list(_groups(rows, chances[rows]))
    for group in groups:
        of_group = [values[group.rows] for values in (is_treated, chances, weights)]
        found, stated = (np.average(values, weights=of_group[2]) for values in of_group[:2])
        matters = abs(found - stated) > group.tolerance * min(stated, 1 - stated)
        if matters and _p_value(sample, group.rows, *of_group) < FALSE_REFUSALS / len(groups):
            return (
                f"Of {count(len(group.rows), 'row')}{group.which}, {found:.2%} have "
                f"{sample.names.cell(propensity.z or 1)}{propensity.where(sample)}, but the known probability says "
                f"{stated:.2%}. Chance does not explain this sample ratio mismatch."
            )
    return ""


def _groups(rows: Array, chances: Array) -> Iterator[_Group]:
    yield _Group(rows, _ROUNDING)
    if not np.ptp(chances):
        return
    for n_bands in _BANDS:
        cuts = np.unique(np.quantile(chances, np.arange(1, n_bands) / n_bands, method="lower"))
        # A value that is a cut is a band of its own, so that a few distinct values are never merged.
        band = np.searchsorted(cuts, chances, side="left") + np.searchsorted(cuts, chances, side="right")
        for number in np.flatnonzero(np.bincount(band)):
            yield _Group(rows[band == number], _MISCALIBRATION, " with similar probabilities")


def _p_value(sample: Sample, rows: Array, is_treated: Array, chances: Array, weights: Array) -> float:
    """Test the treated part by the binomial likelihood ratio, whose tail also holds where an arm is rare."""
    found, stated = (np.average(values, weights=weights) for values in (is_treated, chances))
    spreads = weights * np.sqrt(chances * (1 - chances))
    variance = spreads @ spreads
    df = np.inf
    for all_codes in sample.clusters.values():
        codes = all_codes[rows]
        sizes = np.bincount(codes)
        n_treated = np.bincount(codes, is_treated)
        if ((n_treated == 0) | (n_treated == sizes)).all():
            sums = np.bincount(codes, spreads)
        else:
            # Smaller groups inside the clusters may have been assigned together.
            sums = np.bincount(codes, weights * (is_treated - chances - (found - stated)))
            df = min(df, max(int(np.count_nonzero(sizes)) - 1, 1))
        variance = max(variance, sums @ sums)
    effective_rows = stated * (1 - stated) * weights.sum() ** 2 / variance
    deviance = 2 * effective_rows * (rel_entr(found, stated) + rel_entr(1 - found, 1 - stated))
    return float(2 * stats.t.sf(np.sqrt(max(deviance, 0.0)), df))
