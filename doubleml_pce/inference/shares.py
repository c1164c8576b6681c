"""The strata's shares as probabilities, for their intervals near 0 or 1."""

from collections.abc import Iterable

import numpy as np

from doubleml_pce.data.sample import Sample
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.inference.proportions import Proportions
from doubleml_pce.inference.sizes import Sizes, cluster_correlations, kish_sizes
from doubleml_pce.scores.layout import ALWAYS_TAKERS, NEVER_TAKERS
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.strata import Monotonicity, StrataModel


def share_proportions(
    shares: Estimates, sample: Sample, model: StrataModel, repetitions: Iterable[Residuals]
) -> Proportions | None:
    """Describe the shares, if they are frequencies of S.

    That holds under monotonicity with two levels of S. The never-takers and the always-takers then each fill a cell
    of one arm, and the remaining stratum is what they leave.
    """
    stayers = shares.index.isin([NEVER_TAKERS, ALWAYS_TAKERS])
    if not isinstance(model, Monotonicity) or not stayers.any():
        return None
    arms = [int((stratum == NEVER_TAKERS) == (model.step > 0)) for stratum in shares.index[stayers]]
    by_repetition = []
    for residuals in repetitions:
        correlations = cluster_correlations(sample, *next(residuals.errors())) if sample.clusters else []
        has_s = sample.s >= 0
        by_repetition.append([kish_sizes(sample, residuals.assigned[arm] * has_s, correlations) for arm in arms])
    sizes = Sizes(*np.transpose(by_repetition))
    loadings = np.full((len(shares), len(arms)), -1.0)
    loadings[stayers] = np.eye(len(arms))
    return Proportions.of(shares.all_coef[stayers], shares.all_se[stayers], sizes).combine(loadings)
