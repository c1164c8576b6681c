"""The range in which each effect lies without principal ignorability, and an interval for the effect."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import stdtr

from doubleml_pce._stored import Stored
from doubleml_pce._types import Array
from doubleml_pce.analysis.comparisons import join
from doubleml_pce.data.sample import Names
from doubleml_pce.inference.estimates import Estimates, bound_names, check_level, html_table
from doubleml_pce.inference.units import quantile
from doubleml_pce.plots.bounds import plot_bounds
from doubleml_pce.plots.style import Plot

ENDS = ("lower", "upper")


class Bounds(Stored):
    """Trimming bounds on each stratum's effect, as :meth:`DoubleMLPCE.bounds` returns them.

    Attributes
    ----------
    ends : Estimates
        The two ends, indexed by (stratum, ``"lower"`` or ``"upper"``). A stratum whose estimated share is not above
        zero has infinite bounds, and is left out.
    """

    def __init__(self, ends: Estimates, effects: pd.Series, title: str) -> None:
        self.ends, self._effects, self._index, self._title = ends, effects, effects.index, title

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that apply."""
        return self.ends.notes

    def _by_stratum(self, values: Array, otherwise: Any) -> Array:
        """Lay out one value an end as one row a stratum."""
        table = np.full((len(self._index), 2), otherwise)
        table[self._index.isin(self.ends.index.droplevel(-1))] = values.reshape(-1, 2)
        return table

    @property
    def summary(self) -> pd.DataFrame:
        """The ends, their standard errors, and the 95 % interval for the effect."""
        values = np.hstack(
            [self._by_stratum(self.ends.coef, [-np.inf, np.inf]), self._by_stratum(self.ends.se, np.nan)]
        )
        table = pd.DataFrame(values, index=self._index, columns=[*ENDS, *(f"std err {end}" for end in ENDS)])
        return table.join(self.confint())

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Return the interval of Imbens and Manski (2004), which covers the effect and not the whole range."""
        level, ends, errors = check_level(level), self.ends.all_coef, self.ends.all_se
        found = [
            np.median(
                [_interval(*own, df, level) for own in zip(ends[i : i + 2].T, errors[i : i + 2].T, strict=True)], 0
            )
            for i, df in zip(range(0, len(ends), 2), self.ends.df[::2], strict=True)
        ]
        values = self._by_stratum(np.array(found), [-np.inf, np.inf])
        return pd.DataFrame(values, index=self._index, columns=bound_names(level))

    def plot(self, level: float = 0.95, ax: Any = None) -> Plot:
        """Draw each range and interval beside the fit's estimate, and return matplotlib's ``(fig, ax)``."""
        ranges, intervals = self.summary[list(ENDS)].to_numpy(), self.confint(level).to_numpy()
        return plot_bounds(self._index, ranges, intervals, self._effects.to_numpy(), self._title, level, ax)

    def __repr__(self) -> str:
        return "\n".join([self._title, self.summary.to_string(), *self.notes])

    def _repr_html_(self) -> str:
        return html_table(self.summary, self._title, self.notes)


@join.register
def _join(first: Bounds, results: dict[Any, Bounds], names: Names) -> Bounds:
    ends = join(first.ends, {label: own.ends for label, own in results.items()}, names)
    effects = join(first._effects.to_frame(), {label: own._effects.to_frame() for label, own in results.items()}, names)
    return Bounds(ends, effects.iloc[:, 0], first._title)


def _interval(ends: Array, errors: Array, df: float, level: float) -> tuple[float, float]:
    two_sided = float(quantile((1 + level) / 2, df))
    if ends[0] >= ends[1] or not errors.any():
        return min(ends - two_sided * errors), max(ends + two_sided * errors)
    width = (ends[1] - ends[0]) / errors.max()
    critical = brentq(lambda c: stdtr(df, c + width) - stdtr(df, -c) - level, quantile(level, df) - 1, two_sided + 1)
    return ends[0] - critical * errors[0], ends[1] + critical * errors[1]
