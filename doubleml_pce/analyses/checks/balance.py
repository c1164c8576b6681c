"""Check the fitted probabilities without the outcome: four weightings must agree on every function of X."""

from collections.abc import Iterator, Mapping
from itertools import chain, combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from doubleml_pce.analyses.base import ONLY_BINARY_S, ONLY_IGNORABILITY, ONLY_MONOTONICITY, ONLY_ONE_VISIT, analysis
from doubleml_pce.analyses.checks.columns import Block, by_stratum, covariate_blocks
from doubleml_pce.analyses.comparisons import labelled_strata
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import WrongTypeError
from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Sample
from doubleml_pce.results.doubts import strata_of
from doubleml_pce.results.plots import checks
from doubleml_pce.results.plots.style import Plot
from doubleml_pce.results.units.base import Units, nonzero
from doubleml_pce.scores.weightings import Weightings, imbalance_variances, weightings

LARGEST_IMBALANCE = "max std diff"
_WEIGHTINGS = [name.replace("_", " ") for name in Weightings._fields]
#: The position of the weighting that the other three are compared with.
_REFERENCE = 3
_COLUMNS = [*_WEIGHTINGS, *(f"std diff {name}" for name in _WEIGHTINGS[:_REFERENCE]), LARGEST_IMBALANCE, "max |z|"]
#: The exclusion restriction rests on the same fitted probabilities, so it is checked in the same way.
_DEFAULT_WEIGHTS = {"outcome_model": ONLY_IGNORABILITY["outcome_model"]} | ONLY_MONOTONICITY


@analysis(refuses=ONLY_BINARY_S | _DEFAULT_WEIGHTS | ONLY_ONE_VISIT)
def balance(fit: Fit, functions: Any = None) -> pd.DataFrame:
    """Return the four weighted means, their standardised differences, and the largest z statistic of an imbalance."""
    sample = fit.sample
    strata = fit.design.describable(fit)
    units = {stratum: fit.units(stratum) for stratum in strata}
    repetitions = {}
    for stratum in strata:
        repetitions[stratum] = [(weightings(score), imbalance_variances(score)) for score in fit.scores(stratum)]
    single_rows = Units(sample)

    def compared(block: Block, stratum: str) -> Array:
        tables = [_compare(units[stratum], single_rows, block, *inputs) for inputs in repetitions[stratum]]
        return np.median(tables, axis=0)

    supplied = (Block.of(sample, label, values) for label, values in _supplied(sample, functions))
    labels = []
    tables = []
    for block in chain(covariate_blocks(sample), supplied):
        labels += block.labels
        tables.append([compared(block, stratum) for stratum in strata])
    return by_stratum(strata, labels, tables, _COLUMNS)


@analysis(refuses=balance.refuses, by_comparison=False)
def plot_balance(fit: Fit, functions: Any, ax: Axes | None) -> Plot:
    """Draw the largest standardised differences, in the strata whose effects are estimated."""
    return checks.plot_balance(of_estimated_strata(fit, balance(fit, functions))[LARGEST_IMBALANCE], ax)


def of_estimated_strata(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of a table by stratum that belong to strata whose effect is estimated."""
    estimated = labelled_strata(fit)
    return table[[stratum in estimated for stratum in strata_of(table.index)]]


def _compare(units: Units, single_rows: Units, block: Block, four: Weightings, variances: list[Array]) -> Array:
    """Return one repetition's table for a block of covariates."""
    sample = units.sample
    seen = block.seen
    centre = block.means(sample)
    spread = block.deviations(sample)
    sizes = []
    differences = []
    for weights in four:
        seen_weight = sample.mean(weights * seen)
        # A weighting that sees only missing values has no mean of its own, and gets the overall one.
        size = nonzero(seen_weight or sample.mean(weights))
        sizes.append(size)
        differences.append((block.totals(sample, weights) - centre * seen_weight) / size)
    means = centre + np.array(differences)
    standardised = np.array(differences) / np.where(spread > 0, spread, np.inf)

    # A cell that happens to lack a rare value would show both an imbalance and a small variance. So the variance is
    # the one that right models imply or, if it is larger, as clusters can make it, the one seen about the common mean.
    statistics = []
    for (a, b), variance in zip(combinations(range(4), 2), variances, strict=True):
        implied_factor = seen * np.sqrt(variance / abs(sizes[a] * sizes[b]))
        observed_factor = seen * (four[a] / sizes[a] - four[b] / sizes[b])
        implied = single_rows.standard_errors(implied_factor, block.values, means[_REFERENCE])
        observed = units.standard_errors(observed_factor, block.values, means[_REFERENCE])
        error = np.maximum(implied, observed) / np.where(spread > 0, spread, 1) + 1e-9
        statistics.append(np.abs(standardised[a] - standardised[b]) / error)

    imbalances = standardised[:_REFERENCE] - standardised[_REFERENCE]
    largest_imbalance = np.ptp(standardised, axis=0)
    return np.column_stack([*(means + block.offset), *imbalances, largest_imbalance, np.max(statistics, axis=0)])


def _supplied(sample: Sample, functions: Any) -> Iterator[tuple[str, Array]]:
    """Yield the values of the user's functions of the covariates. A function may return a frame of several."""
    for name, function in _by_name(functions).items():
        if not callable(function):
            raise WrongTypeError(
                f"functions must hold functions of the covariates, such as {{'age2': lambda x: x['age'] ** 2}}, "
                f"not {function!r}."
            )
        values = function(sample.covariates())
        columns = values.items() if isinstance(values, pd.DataFrame) else [(name, values)]
        for label, column in columns:
            yield str(label), sample.per_row(column, f"The function {label!r}")


def _by_name(functions: Any) -> Mapping[Any, Any]:
    """Accept a dict of functions, a list, a single function or None."""
    if functions is None:
        return {}
    if isinstance(functions, Mapping):
        return functions
    listed = [functions] if callable(functions) else list(functions)
    named = {}
    for number, function in enumerate(listed, start=1):
        name = getattr(function, "__name__", "<lambda>")
        named[f"function {number}" if name == "<lambda>" else name] = function
    return named
