"""DoubleML's contour plot of the bounds under an omitted confounder."""

from html import escape
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from doubleml_pce._upstream import check_benchmarks, contour_plot
from doubleml_pce.analyses.confounding.scenario import Scenario, check_nulls, check_rho, strength_of
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array
from doubleml_pce.results.intervals.levels import check_level

_MOST_GRID_SIZE = 2000


def plot_contours(
    scenario: Scenario,
    position: int,
    value: str,
    changes: dict[str, float | None],
    benchmarks: dict[str, Any] | None,
    grid_bounds: tuple[float, float],
    grid_size: int,
    **look: bool,
) -> Any:
    """Return the plotly figure for one stratum. ``changes`` may replace the scenario's rho, level and null."""
    _check_arguments(scenario.strata, position, value, grid_bounds, grid_size)
    check_benchmarks(benchmarks)
    settings = scenario.params["input"] | {name: new for name, new in changes.items() if new is not None}
    rho = check_rho(settings["rho"])
    level = check_level(settings["level"])
    moments = scenario.moments[position]
    side = moments.side_of(check_nulls(settings["null_hypothesis"], len(scenario.strata))[position])

    def bound_at(cf_y: ArrayLike, cf_d: ArrayLike) -> Array:
        strength = strength_of(np.asarray(cf_y), np.asarray(cf_d), rho)
        return moments.reach(side, strength, level if value == "ci" else None)

    cf_d, cf_y = (np.linspace(0, end, grid_size) for end in grid_bounds)
    values = np.array([bound_at(row, cf_d) for row in cf_y])
    finite = np.where(np.isfinite(values), values, np.nan)
    if benchmarks is not None:
        names = [escape(name).replace("$", "&#36;") for name in benchmarks["name"]]
        benchmarks = benchmarks | {"name": names, "value": bound_at(benchmarks["cf_y"], benchmarks["cf_d"])}
    marked = (settings["cf_d"], settings["cf_y"], float(bound_at(settings["cf_y"], settings["cf_d"])))
    figure = contour_plot(cf_d, cf_y, finite, float(bound_at(0, 0)), *marked, benchmarks=benchmarks, **look)

    end = "Upper" if side > 0 else "Lower"
    kind = "confidence bound" if value == "ci" else "bound"
    title = f"{end} {kind} for {scenario.strata[position]}"
    if np.isinf(values).any():
        title += " (blank where unbounded)"
        if np.isfinite(values).any():
            # A bound runs off to infinity at that edge, and would leave a single colour for all the rest.
            low, high = np.nanquantile(finite, [0.2, 1] if side < 0 else [0, 0.8])
            figure.update_traces(zmin=low, zmax=high, selector={"type": "contour"})
    return figure.update_layout(title=title)


def _check_arguments(
    strata: list[str], position: int, value: str, grid_bounds: tuple[float, float], grid_size: int
) -> None:
    if not isinstance(position, Integral) or not 0 <= position < len(strata):
        raise RefusalError(f"idx_treatment must be a position in {strata}, but is {position!r}.", "bad_argument")
    if value not in ("theta", "ci"):
        raise RefusalError(f"value must be 'theta' or 'ci', but is {value!r}.", "bad_argument")
    if not isinstance(grid_size, Integral) or not 10 <= grid_size <= _MOST_GRID_SIZE:
        raise RefusalError(
            f"grid_size must be a whole number from 10 to {_MOST_GRID_SIZE:,}, but is {grid_size!r}.", "bad_argument"
        )
    if np.shape(grid_bounds) != (2,) or not all(0 < end < 1 for end in grid_bounds):
        raise RefusalError(
            f"grid_bounds must be the largest cf_d and cf_y, each between 0 and 1, but is {grid_bounds!r}.",
            "bad_argument",
        )
