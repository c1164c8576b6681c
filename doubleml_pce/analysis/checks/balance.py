"""Check the fitted probabilities without the outcome: four weightings must agree on every function of X."""

from collections.abc import Iterator, Mapping
from itertools import chain, combinations
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._types import Array
from doubleml_pce.analysis.checks.profile import covariate_columns, describable_strata, require_covariates
from doubleml_pce.analysis.refusals import require_default_assumptions
from doubleml_pce.data.sample import Sample
from doubleml_pce.inference.labels import stratum_index
from doubleml_pce.inference.record import Fit
from doubleml_pce.inference.units import Units, ratio
from doubleml_pce.scores.weightings import Weightings, gap_variances, weightings

LARGEST_GAP = "max std diff"
_MEANS = [name.replace("_", " ") for name in Weightings._fields]


def balance(fit: Fit, functions: Any = None) -> pd.DataFrame:
    """Return the four weighted means, their standardised differences, and the largest z statistic of a gap."""
    require_default_assumptions(fit, "balance()")
    sample, strata = fit.sample, describable_strata(fit)
    by_stratum = [(fit.units(u), [(weightings(own), gap_variances(own)) for own in fit.scores(u)]) for u in strata]
    labels, tables = [], []
    for label, h in chain(covariate_columns(sample), _supplied(sample, functions)):
        labels.append(label)
        tables.append([np.median([_compare(units, h, *each) for each in own], axis=0) for units, own in by_stratum])
    require_covariates(labels)
    columns = [*_MEANS, *(f"std diff {name}" for name in _MEANS[:3]), LARGEST_GAP, "max |z|"]
    rows = np.stack(tables, axis=1).reshape(len(strata) * len(labels), -1)
    return pd.DataFrame(rows, index=stratum_index(strata, labels, "covariate"), columns=columns)


def _compare(units: Units, h: Array, four: Weightings, variances: list[Array]) -> list[float]:
    sample = units.sample
    seen = ~np.isnan(h)
    centre = sample.mean(h, seen)
    if np.ptp(h[seen & sample.rows()]) == 0:
        return [centre] * 4 + [0.0] * 5
    spread = np.sqrt(sample.mean((h - centre) ** 2, seen))
    standard = np.where(seen, (h - centre) / spread, 0.0)
    # Where a weighting sees only gaps, it has no mean of its own and gets the overall one.
    sizes = np.array([sample.mean(w * seen) or sample.mean(w) for w in four])
    means = np.array(
        [ratio(sample, w * standard, np.full(len(h), size))[0] for w, size in zip(four, sizes, strict=True)]
    )
    # A cell that happens to lack a rare value would show both a gap and a small variance. So the variance is the one
    # that right models imply or, if larger, as clusters can make it, the one seen about the common mean.
    centred, z = standard - means[3] * seen, []
    for (a, b), variance in zip(combinations(range(4), 2), variances, strict=True):
        implied = Units(sample).standard_error(centred * np.sqrt(variance / abs(sizes[a] * sizes[b])))
        observed = units.standard_error(centred * (four[a] / sizes[a] - four[b] / sizes[b]))
        z.append(abs(means[a] - means[b]) / (max(implied, observed) + 1e-9))
    return [*(centre + spread * means), *(means[:3] - means[3]), float(np.ptp(means)), float(max(z))]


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
