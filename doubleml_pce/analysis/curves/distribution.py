"""Effects on a function of the outcome, and on its distribution function."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._errors import RefusalError
from doubleml_pce._limits import Limit, require_memory
from doubleml_pce._progress import tracked
from doubleml_pce._text import count
from doubleml_pce._types import Array
from doubleml_pce._warnings import Note, warn
from doubleml_pce.analysis.checks.small_strata import share_warnings
from doubleml_pce.analysis.curves.indicators import Indicators
from doubleml_pce.analysis.effects.probabilities import outcome_sizes
from doubleml_pce.analysis.effects.scales import effects
from doubleml_pce.analysis.support import require_plain_outcome
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.inference.fit import Fit, dominance_warnings
from doubleml_pce.inference.influence import Influence
from doubleml_pce.inference.labels import stratum_index
from doubleml_pce.inference.proportions import Proportions
from doubleml_pce.inference.sizes import Sizes
from doubleml_pce.inference.units import Units, ratio
from doubleml_pce.scores.residuals import Residuals

_EDGE_NOTE = (
    "Some thresholds lie beyond all outcomes of {} in an arm. There the probability is estimated as 0 or 1, and its "
    "standard error is that of Wilson's interval for no event."
)


def transformed(fit: Fit, h: Callable[[Array], Any]) -> Estimates:
    """Estimate the effects on h(Y), refitting only the outcome models."""
    require_plain_outcome(fit, "transformed()")
    if not callable(h):
        raise TypeError(f"h must be a function of the outcome, such as np.log or lambda y: y > 0, not {h!r}.")
    sample, cells = fit.sample, fit.cells
    used = np.any([sample.rows(*cell) for cell in cells], axis=0) & sample.seen
    with np.errstate(all="ignore"):
        values = np.asarray(h(sample.y[used]), dtype=float)
    if values.shape != (used.sum(),):
        raise RefusalError(
            f"h must return one value for each of the {used.sum():,} outcomes, but returned shape {values.shape}."
        )
    bad = ~np.isfinite(values)
    if bad.any():
        raise RefusalError(
            f"h is missing or infinite for {count(int(bad.sum()), 'row')}, such as "
            f"{sample.names.y}={sample.y[used][bad][0]:g}. "
            "Use a function that is defined for every outcome, such as np.arcsinh in place of np.log."
        )
    y = np.full(len(sample), np.nan)
    y[used] = values
    label = getattr(h, "__name__", "h").replace("<lambda>", "h")
    renamed = replace(sample.with_outcome(y, used), names=replace(sample.names, y=f"{label}({sample.names.y})"))
    refit, messages = fit.with_outcome(renamed, cells, "Outcome models")
    result = effects(refit, notes=(*messages, *share_warnings(fit)))
    warn(result.notes)
    return result


def check_points(fit: Fit, points: Any, name: str) -> Array:
    """Return thresholds, levels or times as an array, after checking them."""
    Limit.POINTS.require(len(points) if pd.api.types.is_list_like(points) else 1, name)
    values = np.atleast_1d(np.asarray(points, dtype=float))
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all() or len(np.unique(values)) < len(values):
        raise RefusalError(f"{name} must be one finite number or a list of distinct ones, but is {points!r}.")
    numbers = len(values) * len(fit.strata) * fit.n_rep * fit.units().count
    require_memory(numbers, f"The influence values for {len(values):,} {name}", "Ask for fewer at a time.")
    return values


def arms_of(arm: int | None) -> tuple[int, ...]:
    """Return the arms that a request needs."""
    if arm not in (None, 0, 1):
        raise RefusalError(f"arm must be 0, 1, or None for their difference, but is {arm!r}.")
    return (0, 1) if arm is None else (int(arm),)


def curves(
    fit: Fit,
    units: list[Units],
    solved: Iterable[tuple[Array, Influence]],
    points: Array,
    name: str,
    label: str,
    notes: list[Note],
    *,
    falling: bool = False,
    quiet: bool = False,
    sizes: Sizes | None = None,
) -> Estimates:
    """Assemble results for each point, ordered by (arm, stratum), into one arm's curves or their difference.

    Each arm's curve is first rearranged to rise with the points, or to fall. Curves of probabilities come with their
    ``sizes``, of shape (arm, stratum, point, repetition).
    """
    strata, n_rep, count = fit.strata, fit.n_rep, max(each.count for each in units)
    influence, found = np.empty((n_rep, len(strata), len(points), count)), []
    errors = []
    for point, (value, each) in enumerate(tracked(solved, len(points), f"{name.capitalize()}s")):
        arms = np.split(each.values, len(value) // len(strata), axis=1)
        influence[:, :, point] = arms[1] - arms[0] if len(arms) == 2 else arms[0]
        found.append(value)
        errors.append(each.standard_errors())
    values = np.stack(found, axis=1).reshape(-1, len(strata), len(points), n_rep)
    values[:, :, np.argsort(-points if falling else points)] = np.sort(values, axis=2)
    effect = len(values) == 2
    described = None
    if sizes is not None:
        by_arm = Proportions.of(values, np.stack(errors, axis=1).reshape(values.shape), sizes)
        described = by_arm.treated_minus_control() if effect else by_arm
    values = values[1] - values[0] if effect else values[0]
    given = (*notes, *dominance_warnings(pd.Index(strata), units), *share_warnings(fit))
    warn(() if quiet else given)
    index, df = stratum_index(strata, points.tolist(), name), np.repeat([each.df for each in units], len(points))
    return Estimates(
        index,
        values.reshape(-1, n_rep),
        Influence(influence.reshape(n_rep, -1, count), fit.plan.seed, df),
        label,
        fit.origin,
        effect=effect,
        notes=given,
        proportions=described,
    )


def distribution(fit: Fit, thresholds: Any, arm: int | None) -> Estimates:
    """Estimate P(Y <= threshold) in one arm of each stratum, or the difference between the arms."""
    require_plain_outcome(fit, "distribution()")
    points, arms, names = check_points(fit, thresholds, "thresholds"), arms_of(arm), fit.sample.names
    cells = fit.layout.cells_of(*fit.strata, arms=arms)
    units = [fit.units(stratum, arms=arms) for stratum in fit.strata]

    edges = set()

    def solver(residuals: Residuals) -> Iterator[tuple[float, Array]]:
        for z, (stratum, its_units) in product(arms, zip(fit.strata, units, strict=True)):
            own = fit.score.of(residuals, stratum)
            value, influence = ratio(fit.sample, own.phi(z), own.delta)
            if np.ptp(residuals.y[fit.rows(stratum, z) & fit.sample.seen]) == 0:
                edges.add(stratum)
                influence = _without_events(its_units, np.abs(own.outcome_weights(z)))
            yield float(np.clip(value, 0, 1)), influence

    indicators = Indicators(fit, cells, len(points))
    solved = (indicators.at(threshold, cells).solve(units * len(arms), solver) for threshold in points)
    event = f"P({names.y} <= threshold)"
    label = f"Effect of {names.z} on {event}" if arm is None else f"{event} under {fit.arm_name(arm)}"
    result = curves(fit, units, solved, points, "threshold", label, [], sizes=outcome_sizes(fit, arms))
    result.notes += (Note(None, _EDGE_NOTE.format(" and ".join(u for u in fit.strata if u in edges))),) * bool(edges)
    return result


def _without_events(units: Units, weights: Array) -> Array:
    """Return influence values for a probability estimated as 0 or 1, whose own are all zero.

    They make the 95 % interval reach as far as Wilson's does for no event among the effective number of units.
    """
    rows = weights / units.sample.mean(weights)
    size = units.standard_error(rows) ** -2
    return rows * 1.96 * np.sqrt(size) / (size + 1.96**2)
