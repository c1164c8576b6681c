"""Effects and shares in regions of the pair (s1, s0) that the user defines."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from doubleml_pce.analyses.base import Auditing, analysis
from doubleml_pce.analyses.checks.small_strata import CLEARLY_POSITIVE
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note
from doubleml_pce.core.symptoms import SMALL_STRATUM
from doubleml_pce.core.types import Array
from doubleml_pce.designs.continuous.functions import checked_functions, evaluated
from doubleml_pce.designs.continuous.lattice import fine_enough
from doubleml_pce.designs.continuous.residuals import ContinuousResiduals
from doubleml_pce.designs.continuous.settings import (
    CONTINUOUS_S,
    at_correlation,
    correlation_warnings,
    with_correlation,
)
from doubleml_pce.results.estimates import NO_DENOMINATOR, Estimates
from doubleml_pce.results.labels import index_of
from doubleml_pce.results.units.base import ratio
from doubleml_pce.scores.residuals import Residuals


@analysis(needs=CONTINUOUS_S, auditing=Auditing())
def regions(fit: Fit, given: Any, rho: float | None) -> Estimates:
    """Estimate each region's effect and share. Regions may overlap."""
    fit = at_correlation(fit, rho)
    functions = checked_functions(given, "regions", '{"doubles": lambda s1, s0: s1 > 2 * s0}')
    sample = fit.sample

    def indicators(s1: Array, s0: Array) -> Array:
        values = evaluated(functions, s1, s0)
        for name, marks in zip(functions, values, strict=True):
            if ((marks != 0) & (marks != 1)).any():
                raise RefusalError(
                    f"The region {name!r} must return True or False. For other terms, use projection().", "bad_argument"
                )
        return values

    fit, _ = fine_enough(fit, indicators, len(functions))

    def solver(residuals: Residuals) -> Iterator[tuple[float, Array]]:
        assert isinstance(residuals, ContinuousResiduals)
        totals = residuals.totals_of(indicators, len(functions), residuals.correlation(fit.score))
        for name, e, delta, control, treated in zip(functions, totals.e, totals.delta, *totals.phi, strict=True):
            if not e[sample.rows()].any():
                raise RefusalError(
                    f"The region {name!r} has probability 0 in every row. Widen it, or leave it out.", "zero_share"
                )
            yield ratio(sample, treated - control, delta)
            yield ratio(sample, delta, np.ones(len(sample)))

    labels: list[tuple[Hashable, str]] = []
    for name in functions:
        labels += [(name, "effect"), (name, "share")]
    estimand = with_correlation(fit, fit.effect(f", by region of {sample.names.s}", analysis="regions"))
    result = fit.estimates(index_of(labels, ["region", "quantity"]), [fit.units()] * len(labels), solver, estimand)
    small = [name for name, t in zip(functions, result.t_stat[1::2], strict=True) if t < CLEARLY_POSITIVE]
    # Each effect divides by the share that follows it, and a share by nothing.
    result = result._over(result, np.array([row + 1 if row % 2 == 0 else NO_DENOMINATOR for row in range(len(result))]))
    return result._noted(correlation_warnings(fit), _small_warnings(small))


def _small_warnings(small: list[Hashable]) -> list[Note]:
    if not small:
        return []
    detail = (
        f"the share of {', '.join(map(repr, small))} is not clearly above zero, so the interval of the effect there is "
        "wide or infinite. Widen the region."
    )
    return [SMALL_STRATUM(detail, concerns=[(name, "effect") for name in small])]
