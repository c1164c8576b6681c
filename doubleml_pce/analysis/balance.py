"""Check the fitted probabilities without the outcome: four weightings must agree on every function of X."""

from collections.abc import Iterator, Mapping
from itertools import chain, combinations
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._types import Array
from doubleml_pce.analysis.profile import covariate_columns, describable_strata, require_covariates
from doubleml_pce.analysis.weightings import Weightings, require_default_assumptions, weightings
from doubleml_pce.data.sample import Sample
from doubleml_pce.inference.record import Fit, stratum_index
from doubleml_pce.inference.units import Units, ratio
from doubleml_pce.scores.inputs import ScoreInputs
from doubleml_pce.scores.strata import COMPLIERS, NEVER_TAKERS

LARGEST_GAP = "max std diff"
_MEANS = [name.replace("_", " ") for name in Weightings._fields]


def balance(fit: Fit, functions: Any = None) -> pd.DataFrame:
    """Return the four weighted means, their standardised differences, and the largest z statistic of a gap."""
    require_default_assumptions(fit, "balance()")
    sample, strata = fit.sample, describable_strata(fit)
    weights = [[_four(fit, inputs, u) for u in strata] for inputs in map(fit.inputs, range(fit.n_rep))]
    labels, tables = [], []
    for label, h in chain(covariate_columns(sample), _supplied(sample, functions)):
        labels.append(label)
        tables.append(
            np.median([[_compare(fit.units(), h, four) for four in by_stratum] for by_stratum in weights], axis=0)
        )
    require_covariates(labels)
    columns = [*_MEANS, *(f"std diff {name}" for name in _MEANS[:3]), LARGEST_GAP, "max |z|"]
    rows = np.stack(tables, axis=1).reshape(len(strata) * len(labels), -1)
    return pd.DataFrame(rows, index=stratum_index(strata, labels, "covariate"), columns=columns)


def _four(fit: Fit, inputs: ScoreInputs, stratum: str) -> Weightings:
    four = weightings(fit, inputs, stratum, fit.score.share(inputs, stratum)[0])
    if stratum != NEVER_TAKERS:
        return four
    # The never-takers' propensity weights repeat one of their cells, so the paper uses the complement.
    return four._replace(propensity=1 - inputs.ipw[int(fit.score.strata_model.mover == COMPLIERS)] * inputs.s)


def _compare(units: Units, h: Array, four: Weightings) -> list[float]:
    sample = units.sample
    seen = ~np.isnan(h)
    centre = sample.mean(h, seen)
    if np.ptp(h[seen & sample.rows()]) == 0:
        return [centre] * 4 + [0.0] * 5
    spread = np.sqrt(sample.mean((h - centre) ** 2, seen))
    standard = np.where(seen, (h - centre) / spread, 0.0)
    # Where a weighting sees only gaps, it has no mean of its own and gets the overall one.
    solved = [ratio(sample, w * standard, w * seen if sample.weigh(w * seen).any() else w) for w in four]
    means = np.array([mean for mean, _ in solved])
    z = [abs(a - b) / (units.standard_error(i - j) + 1e-9) for (a, i), (b, j) in combinations(solved, 2)]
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
