"""Vary one parameter of an assumption for a report: its figure, its table, and where each finding tips."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.sensitivity.idle import idle_parameters
from doubleml_pce.analyses.sensitivity.request import sensitivity
from doubleml_pce.analyses.sensitivity.rescoring import rescored
from doubleml_pce.analyses.sensitivity.result import Sensitivity
from doubleml_pce.analyses.sensitivity.tipping import AT_NEUTRAL, FOUND, NONE_IN_RANGE, RULED_OUT
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array, StratumLabel
from doubleml_pce.report.blocks import Figure, number
from doubleml_pce.report.subject import Subject
from doubleml_pce.scores.assumption import Assumption

#: With more strata the table stands alone. Their figures would take longer to draw than several fits.
_MOST_PANELS = 6
_MOST_STRATA = 30
_STATUS_WORDS = {NONE_IN_RANGE: "not in this range", AT_NEUTRAL: "without any departure"}


@dataclass(frozen=True)
class Varied:
    """The effects as one parameter varies."""

    name: str
    grid: Sensitivity
    #: By stratum, the value and the status where the estimate reaches zero, and where its interval does.
    of_estimate: pd.DataFrame
    of_interval: pd.DataFrame

    def figures(self) -> Iterator[Figure]:
        """Draw the grid, unless the strata are too many."""
        if len(self.of_interval) <= _MOST_PANELS:
            yield Figure.of(self.grid.plot(), f"The effects as {self.name} varies")

    def table(self, write: Callable[[Hashable, float], str] | None = None) -> pd.DataFrame:
        """Say in words where each estimate and each interval reaches zero. ``write`` words a stratum's value."""
        columns = {}
        for end, points in (("estimate", self.of_estimate), ("interval", self.of_interval)):
            cells = []
            for stratum, (value, status) in points.iterrows():
                if status.startswith(FOUND):
                    written = number(value) if write is None else write(stratum, value)
                    cells.append(f"{written}{status.removeprefix(FOUND)}")
                else:
                    cells.append(_STATUS_WORDS.get(status, status))
            columns[f"{self.name} at which the {end} reaches zero"] = cells
        return pd.DataFrame(columns, index=self.of_interval.index)

    def tipping_point(self, stratum: StratumLabel) -> float | None:
        """Return the value at which a stratum's interval reaches zero, if the data allow one in the range."""
        value, status = self.of_interval.loc[stratum]
        return None if np.isnan(value) or status == RULED_OUT else float(value)

    def tips_at_once(self, stratum: StratumLabel) -> bool:
        """Say whether the interval holds zero at the neutral value, which need not be the fit's."""
        return bool(self.of_interval.loc[stratum, "status"] == AT_NEUTRAL)

    def enters(self, stratum: StratumLabel) -> bool:
        """Say whether the parameter enters a stratum's effect."""
        return not self.grid._idle()[stratum]


def vary_each(subject: Subject, model: Assumption, values: Array) -> list[Varied]:
    """Vary each of a model's parameters that enters some effect, one at a time."""
    if len(subject.strata) > _MOST_STRATA:
        raise RefusalError(
            f"There are over {_MOST_STRATA} strata. Fit fewer with strata=, or call sensitivity() yourself.",
            "over_limit",
        )
    given = [name for name, value in model.parameters.items() if value is not None]
    names = [name for name in given if _enters_some_effect(subject.fit, model, name)]
    if not names:
        raise RefusalError("In this design, no reported effect depends on it.", "idle_parameter")
    return [_vary(subject.fit, model, name, values) for name in names]


def _held(value: Any) -> Any:
    """Return a parameter in a form that a grid holds fixed. It would take one value a row for a list to vary."""
    return (lambda _: value) if np.ndim(value) else value


def _vary(fit: Fit, model: Assumption, name: str, values: Array) -> Varied:
    parameters = {other: _held(value) for other, value in model.parameters.items()} | {name: values}
    # Warnings about the far ends of a default range are not warnings about the fit. The figure hatches those ends.
    grid = sensitivity(fit, type(model), (), parameters)
    points = grid.tipping_points()
    return Varied(name, grid, points.xs("estimate", level=-1), points.xs("interval", level=-1))


def _enters_some_effect(fit: Fit, model: Assumption, name: str) -> bool:
    for comparison in fit.comparisons.values():
        under_model = rescored(comparison, model)
        if not all(idle_parameters(under_model, model, [name], stratum) for stratum in comparison.strata):
            return True
    return False


def comparison_of(subject: Subject, label: StratumLabel) -> tuple[Fit, str]:
    """Return the record of the comparison that a label belongs to, and its stratum there."""
    return (subject.fit.comparisons[label[0]], label[1]) if isinstance(label, tuple) else (subject.fit, label)
