"""Check the fitted probabilities without the outcome: four weightings must agree on every function of X."""

from collections.abc import Iterator, Mapping
from itertools import chain, combinations
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._types import Array
from doubleml_pce.analysis.checks.columns import Block, by_stratum, covariate_blocks
from doubleml_pce.analysis.checks.profile import describable_strata
from doubleml_pce.analysis.support import require_default_assumptions
from doubleml_pce.data.sample import Sample
from doubleml_pce.inference.fit import Fit
from doubleml_pce.inference.units import Units, nonzero
from doubleml_pce.scores.weightings import Weightings, gap_variances, weightings

LARGEST_IMBALANCE = "max std diff"
LARGEST_GAP = LARGEST_IMBALANCE
_MEANS = [name.replace("_", " ") for name in Weightings._fields]


def balance(fit: Fit, functions: Any = None) -> pd.DataFrame:
    """Return the four weighted means, their standardised differences, and the largest z statistic of a gap."""
    require_default_assumptions(fit, "balance()")
    sample, strata = fit.sample, describable_strata(fit)
    parts = [(fit.units(u), [(weightings(own), gap_variances(own)) for own in fit.scores(u)]) for u in strata]
    labels, tables, rows = [], [], Units(sample)
    for block in chain(covariate_blocks(sample), (Block.of(sample, *each) for each in _supplied(sample, functions))):
        labels += block.labels
        tables.append(
            [np.median([_compare(units, rows, block, *each) for each in own], axis=0) for units, own in parts]
        )
    return by_stratum(
        strata, labels, tables, [*_MEANS, *(f"std diff {name}" for name in _MEANS[:3]), LARGEST_IMBALANCE, "max |z|"]
    )


def _compare(units: Units, rows: Units, block: Block, four: Weightings, variances: list[Array]) -> Array:
    sample, seen = units.sample, block.seen
    centre, spread = block.means(sample), block.deviations(sample)
    # Where a weighting sees only gaps, it has no mean of its own and gets the overall one.
    sizes = [nonzero(sample.mean(w * seen) or sample.mean(w)) for w in four]
    gaps = np.array(
        [(block.totals(sample, w) - centre * sample.mean(w * seen)) / size for w, size in zip(four, sizes, strict=True)]
    )
    means, standard, z = centre + gaps, gaps / np.where(spread > 0, spread, np.inf), []
    # A cell that happens to lack a rare value would show both a gap and a small variance. So the variance is the one
    # that right models imply or, if larger, as clusters can make it, the one seen about the common mean.
    for (a, b), variance in zip(combinations(range(4), 2), variances, strict=True):
        implied = rows.standard_errors(seen * np.sqrt(variance / abs(sizes[a] * sizes[b])), block.values, means[3])
        observed = units.standard_errors(seen * (four[a] / sizes[a] - four[b] / sizes[b]), block.values, means[3])
        z.append(
            np.abs(standard[a] - standard[b]) / (np.maximum(implied, observed) / np.where(spread > 0, spread, 1) + 1e-9)
        )
    return np.column_stack(
        [*(means + block.offset), *(standard[:3] - standard[3]), np.ptp(standard, axis=0), np.max(z, axis=0)]
    )


def _supplied(sample: Sample, functions: Any) -> Iterator[tuple[str, Array]]:
    """Yield the user's functions of the covariates: a dict by name, a list, or one that may return a frame."""
    if functions is None:
        return
    if not isinstance(functions, Mapping):
        listed = [functions] if callable(functions) else list(functions)
        names = [getattr(function, "__name__", "<lambda>") for function in listed]
        functions = {
            f"function {i + 1}" if n == "<lambda>" else n: f for i, (n, f) in enumerate(zip(names, listed, strict=True))
        }
    for name, function in functions.items():
        if not callable(function):
            raise TypeError(
                f"functions must hold functions of the covariates, such as {{'age2': lambda x: x['age'] ** 2}}, "
                f"not {function!r}."
            )
        values = function(sample.covariates())
        for label, column in values.items() if isinstance(values, pd.DataFrame) else [(name, values)]:
            yield str(label), sample.per_row(column, f"The function {label!r}")
