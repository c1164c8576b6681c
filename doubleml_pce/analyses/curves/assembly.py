"""What all curves share: checking their points and arm, and putting the results at the points together."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from doubleml_pce.analyses.checks.small_strata import share_warnings
from doubleml_pce.analyses.instrument.assumed import restricted
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.limits import Limit, require_memory
from doubleml_pce.core.notes import Note
from doubleml_pce.core.progress import tracked
from doubleml_pce.core.types import Array
from doubleml_pce.data.times import in_days
from doubleml_pce.results.estimand import LEVEL, Estimand
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.influence import Influence
from doubleml_pce.results.intervals.binomial import Binomial, Proportions
from doubleml_pce.results.intervals.ranks import Inverse, Ranks
from doubleml_pce.results.intervals.wald import WALD
from doubleml_pce.results.labels import stratum_index
from doubleml_pce.results.units.base import Units
from doubleml_pce.results.units.dominance import dominance_warnings
from doubleml_pce.results.units.sizes import Sizes

#: Of a curve whose every point needs a fit of its own, so many points are audited.
_MOST_POINTS = 3


def some_points(curve: Estimates) -> list[float]:
    """Return the thresholds or levels at which a curve is audited. They are spread evenly over it."""
    points = np.unique(curve.index.get_level_values(-1))
    if len(points) > _MOST_POINTS:
        points = points[np.arange(1, _MOST_POINTS + 1) * len(points) // (_MOST_POINTS + 1)]
    return points.tolist()


def check_points(fit: Fit, points: Any, name: str) -> Array:
    """Return thresholds, levels or times as an array, after checking them. Durations are read in days."""
    Limit.POINTS.require(len(points) if pd.api.types.is_list_like(points) else 1, name)
    values = np.atleast_1d(np.asarray(in_days(points), dtype=float))
    is_list = values.ndim == 1 and len(values) > 0
    if not is_list or not np.isfinite(values).all() or len(np.unique(values)) < len(values):
        raise RefusalError(
            f"{name} must be one finite number or a list of distinct ones, but is {points!r}.", "bad_argument"
        )
    numbers = len(values) * len(fit.strata) * fit.n_rep * fit.units().count
    require_memory(numbers, f"The influence values for {len(values):,} {name}", "Ask for fewer at a time.")
    return values


def arms_of(arm: int | None) -> tuple[int, ...]:
    """Return the arms that a request needs."""
    if arm not in (None, 0, 1):
        raise RefusalError(f"arm must be 0, 1, or None for their difference, but is {arm!r}.", "bad_argument")
    return (0, 1) if arm is None else (int(arm),)


def curve_estimand(fit: Fit, quantity: str, arm: int | None, effect: str, level: str, **settings: Any) -> Estimand:
    """Return the estimand of a difference between two curves, titled ``effect``, or of one arm's ``level``."""
    if arm is None:
        return fit.estimand(quantity, effect, **settings)
    return fit.estimand(quantity, f"{level} under {fit.arm_name(arm)}", LEVEL, arm=arm, **settings)


def curves(
    fit: Fit,
    units: list[Units],
    solved: Iterable[tuple[Array, Influence]],
    points: Array,
    name: str,
    estimand: Estimand,
    notes: Sequence[Note] = (),
    *,
    falling: bool = False,
    sizes: Sizes | None = None,
    inverses: Sequence[Sequence[Inverse]] = (),
) -> Estimates:
    """Assemble results for each point, ordered by (arm, stratum), into one arm's curves or their difference.

    Each arm's curve is first rearranged to rise with the points, or to fall. Curves of probabilities come with their
    ``sizes``, of shape (arm, stratum, point, repetition), and quantiles with their ``inverses``, in that order too.
    ``name`` says what a point is, such as "time".
    """
    values, errors, influence = _collected(fit, units, solved, len(points), name)
    values[:, :, np.argsort(-points if falling else points)] = np.sort(values, axis=2)
    is_effect = len(values) == 2
    rule = Ranks.of(values, errors, inverses) if inverses else WALD
    if sizes is not None:
        rule = Binomial(Proportions.of(values, errors, sizes))
    if is_effect:
        identity = sparse.eye_array(len(fit.strata) * len(points))
        rule = rule.combine(sparse.hstack([-identity, identity]))
    reported = values[1] - values[0] if is_effect else values[0]
    df = np.repeat([of_stratum.df for of_stratum in units], len(points))
    result = Estimates(
        stratum_index(fit.strata, points.tolist(), name),
        reported.reshape(-1, fit.n_rep),
        Influence(influence, fit.plan.seed, df),
        estimand,
        [*notes, *dominance_warnings(pd.Index(fit.strata), units), *share_warnings(fit)],
        rule,
    )
    return restricted(fit, result._over(fit.denominators))


def _collected(
    fit: Fit, units: list[Units], solved: Iterable[tuple[Array, Influence]], n_points: int, name: str
) -> tuple[Array, Array, Array]:
    """Return the values and the errors by (arm, stratum, point, repetition), and the influence of what is reported."""
    n_strata = len(fit.strata)
    n_units = max(of_stratum.count for of_stratum in units)
    influence = np.empty((fit.n_rep, n_strata, n_points, n_units))
    values = []
    errors = []
    for point, (at_point, its_influence) in enumerate(tracked(solved, n_points, f"{name.capitalize()}s")):
        by_arm = np.split(its_influence.values, len(at_point) // n_strata, axis=1)
        influence[:, :, point] = by_arm[1] - by_arm[0] if len(by_arm) == 2 else by_arm[0]
        values.append(at_point)
        errors.append(its_influence.standard_errors())
    shape = (-1, n_strata, n_points, fit.n_rep)
    return (
        np.stack(values, axis=1).reshape(shape),
        np.stack(errors, axis=1).reshape(shape),
        influence.reshape(fit.n_rep, -1, n_units),
    )
