"""The size, the effect and the power of a two-sided normal test. Any two of them give the third."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from doubleml_pce._stored import Stored
from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.limits import Limit
from doubleml_pce.core.text import show
from doubleml_pce.core.types import Array
from doubleml_pce.results.intervals.levels import check_level
from doubleml_pce.results.labels import index_of
from doubleml_pce.results.plots.power import plot_power
from doubleml_pce.results.plots.style import Panels, Plot

#: Beyond this, floats no longer count people one by one.
_MOST_PEOPLE = 1e15


def power_of(errors_from_zero: Any, level: float) -> Array:
    """Return the chance that the test rejects, for an effect of so many standard errors."""
    critical = ndtri((1 + level) / 2)
    return ndtr(errors_from_zero - critical) + ndtr(-errors_from_zero - critical)


def _errors_needed(power: float, level: float) -> float:
    """Return how many standard errors from zero an effect must be."""
    with_one_tail = ndtri((1 + level) / 2) + ndtri(power)
    return float(brentq(lambda errors: power_of(errors, level) - power, 0, with_one_tail + 1))


class StudyPlan(pd.DataFrame, Stored):
    """The DataFrame that ``plan_study`` returns. Its ``plot`` draws power curves; what is made from it is plain."""

    #: pandas pickles these attributes.
    _metadata: ClassVar = ["_level"]
    _level: float

    def plot(self, ax: Panels = None) -> Plot:
        """Draw the power against the number of people, or against the effect, with a dot for each row of the plan.

        Parameters
        ----------
        ax : matplotlib Axes or a list of them, optional
            Where to draw, with one Axes for each panel. By default, in a new figure.

        Returns
        -------
        fig : matplotlib Figure
            The figure.
        ax : matplotlib Axes
            Its panel, or an array of them if a stratum has several curves.
        """
        return plot_power(self, lambda errors_from_zero: power_of(errors_from_zero, self._level), self._level, ax)


@dataclass(frozen=True)
class Question:
    """Two of ``effect``, ``n`` and ``power``, each as an array of the same length."""

    given: dict[str, Array]
    #: The one that was given as a list, if any.
    listed: str | None
    level: float

    @classmethod
    def of(cls, effect: Any, n: Any, power: Any, level: float) -> "Question":
        """Check the user's arguments."""
        level = check_level(level)
        given = {name: value for name, value in {"effect": effect, "n": n, "power": power}.items() if value is not None}
        if len(given) != 2:
            raise RefusalError(
                f"Give exactly two of effect, n and power, and the third is computed; this call gives {len(given)}"
                f"{': ' if given else ''}{', '.join(given)}. For example: effect=0.3, power=0.8.",
                "bad_argument",
            )
        values = {name: _numbers(name, value) for name, value in given.items()}
        listed = [name for name, value in values.items() if value.ndim]
        if len(listed) > 1:
            message = (
                f"Both {' and '.join(listed)} are lists, but only one may be. Make one call for each value of one."
            )
            raise RefusalError(message, "bad_argument")
        if "n" in values:
            _require("n", values["n"], lambda n: (n >= 1) & (n % 1 == 0) & (n < _MOST_PEOPLE), "a whole number above 0")
        if "power" in values:
            allowed = f"below 1, and above the {1 - level:g} that no effect at all has"
            _require("power", values["power"], lambda power: (power > 1 - level + 1e-12) & (power < 1), allowed)
        if "n" not in values:
            _require("effect", values["effect"], lambda effect: effect != 0, "other than 0 for any size to detect it")
        arrays = np.broadcast_arrays(*map(np.atleast_1d, values.values()))
        return cls(dict(zip(values, arrays, strict=True)), listed[0] if listed else None, level)

    def answer(self, strata: pd.Index, variances: Array) -> StudyPlan:
        """Return the plan for strata whose estimates have these variances, times the number of people."""
        deviations = np.sqrt(variances)[:, None]
        given = self.given
        n: Any = given.get("n")
        effect: Any = given.get("effect")
        if "power" in given:
            needed = np.array([_errors_needed(power, self.level) for power in given["power"]])
            if n is None:
                n = _people(needed * deviations, effect)
            else:
                effect = needed * deviations / np.sqrt(n)
        errors = deviations / np.sqrt(n)
        columns = {"n": n.astype(np.int64), "effect": effect, "power": power_of(effect / errors, self.level)}
        columns["std err"] = errors
        by_row = {name: np.broadcast_to(values, errors.shape).flatten() for name, values in columns.items()}
        plan = StudyPlan(by_row, index=self._index(strata))
        plan._level = self.level
        return plan

    def _index(self, strata: pd.Index) -> pd.Index:
        if self.listed is None:
            return strata.copy()
        values = self.given[self.listed].astype(np.int64 if self.listed == "n" else float)
        labels = [label if strata.nlevels > 1 else (label,) for label in strata]
        return index_of([(*label, value) for label in labels for value in values], [*strata.names, self.listed])


def _people(detectable_in_one: Array, effect: Array) -> Array:
    """Return the number of people, rounded up, given the effect that a single one could detect."""
    if (np.abs(effect) * _MOST_PEOPLE**0.5 < detectable_in_one).any():
        raise RefusalError(
            f"An effect of {np.abs(effect).min():g} would take over {_MOST_PEOPLE:g} people to detect. Check that it "
            "is in the outcome's own units.",
            "bad_argument",
        )
    # Rounding first keeps the last digits of a float from adding a person.
    return np.maximum(np.ceil(np.round((detectable_in_one / effect) ** 2, 6)), 1)


def _numbers(name: str, given: Any) -> Array:
    values = np.asarray(given, dtype=object)
    if values.ndim > 1 or not all(isinstance(value, Real) and not isinstance(value, bool) for value in values.flat):
        raise WrongTypeError(f"{name} must be a number or a flat list of numbers, but is {given!r}.")
    Limit.POINTS.require(values.size, name)
    if not values.size:
        raise RefusalError(f"{name} is an empty list. Give it at least 1 value.", "bad_argument")
    numbers = values.astype(float)
    _require(name, numbers, np.isfinite, "finite")
    return pd.unique(numbers) if numbers.ndim else numbers


def _require(name: str, values: Array, is_allowed: Callable[[Array], Any], allowed: str) -> None:
    values = np.atleast_1d(values)
    if not (is_valid := is_allowed(values)).all():
        raise RefusalError(f"{name} must be {allowed}, but is {show(values[~is_valid].tolist())}.", "bad_argument")


def checked_number(name: str, given: Any, is_allowed: Callable[[Array], Any], allowed: str) -> float:
    """Return an argument that must be a single number."""
    values = _numbers(name, given)
    if values.ndim:
        raise WrongTypeError(f"{name} must be one number, but is {given!r}. Only effect, n or power may be a list.")
    _require(name, values, is_allowed, allowed)
    return float(values)
