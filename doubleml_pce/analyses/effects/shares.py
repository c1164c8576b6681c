"""The strata's shares as probabilities, for their intervals near 0 or 1."""

from collections.abc import Iterable

import numpy as np

from doubleml_pce.data.sample import Sample
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.intervals.binomial import Binomial, Proportions
from doubleml_pce.results.intervals.wald import WALD, Wald
from doubleml_pce.results.units.sizes import Sizes, cluster_correlations, kish_sizes
from doubleml_pce.scores.layout import Layout
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.strata import Monotonicity, StrataModel

#: A share is clearly above zero from this many standard errors on: about the first-stage F of 10 asked of instruments.
CLEARLY_POSITIVE = 3.0


def share_rule(
    shares: Estimates, sample: Sample, layout: Layout, model: StrataModel, repetitions: Iterable[Residuals]
) -> Wald:
    """Return the binomial rule for the shares, if they are frequencies of S.

    That holds under monotonicity with two levels of S. The never-takers and the always-takers then each fill a cell
    of one arm, and the remaining stratum is what they leave.
    """
    if sample.names.n_levels != 2 or not isinstance(model, Monotonicity):
        return WALD
    stayers = [stratum for stratum in shares.index if stratum in layout.strata and not layout.step(stratum)]
    if not stayers:
        return WALD
    arms = [int((layout.stays_at(stratum) == 0) == (model.step > 0)) for stratum in stayers]
    by_repetition = []
    for residuals in repetitions:
        correlations = cluster_correlations(sample, *next(residuals.errors())) if sample.clusters else []
        has_s = sample.s >= 0
        by_repetition.append([kish_sizes(sample, residuals.assigned[arm] * has_s, correlations) for arm in arms])
    sizes = Sizes(*np.transpose(by_repetition))
    loadings = np.zeros((len(shares), len(stayers)))
    for row, stratum in zip(loadings, shares.index, strict=True):
        for pair in layout.pairs(stratum):
            row += np.equal(stayers, pair) if pair in stayers else -1
    positions = shares.index.get_indexer(stayers)
    return Binomial(Proportions.of(shares.all_coef[positions], shares.all_se[positions], sizes).combine(loadings))
