"""The test that several shares are all at least zero.

It is Bonferroni's rule given the signs of the estimates (Zhao, Small and Su 2019), so an inequality that clearly holds
costs no power.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from textwrap import fill
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr

from doubleml_pce._stored import Stored
from doubleml_pce.core.notes import Note
from doubleml_pce.core.t_ratio import t_ratio
from doubleml_pce.core.types import Array
from doubleml_pce.results.estimand import Estimand
from doubleml_pce.results.maketables import Publishable, Published
from doubleml_pce.results.notebook import html_tables
from doubleml_pce.results.units.base import Units

#: The level at which a printed test speaks of a rejection, and at which the limit of ``affected`` holds.
SIGNIFICANCE = 0.05
#: A share that is below zero by less than this is zero but for rounding.
_ROUNDING = 1e-12


def share_and_error(units: Units, changes: Array, null_deviations: Array) -> tuple[float, float]:
    """Return the mean of some changes over the units' sample, and its standard error.

    The error is at least that which holds if nothing changes. With a rare event, the usual one is too small whenever
    chance leaves an arm without events.
    """
    sample = units.sample
    share = sample.mean(changes)
    floor = float(np.linalg.norm(sample.weigh(null_deviations))) / len(sample)
    return share, max(units.standard_error(changes - share), floor)


class Shares(NamedTuple):
    """Estimates that cannot truly be negative, and their errors, one column a repetition."""

    values: Array
    errors: Array
    df: Array

    @property
    def are_negative(self) -> Array:
        """Marks the estimates below zero."""
        return self.values < -_ROUNDING

    def table(self, index: pd.Index) -> pd.DataFrame:
        """Test each share, and return the medians over the repetitions."""
        statistics = t_ratio(self.values, self.errors)
        one_sided = stdtr(self.df[:, None], statistics)
        adjusted = np.where(self.are_negative, np.minimum(2 * self.are_negative.sum(axis=0) * one_sided, 1), 1.0)
        columns = {"coef": self.values, "std err": self.errors, "t": statistics, "adjusted p": adjusted}
        return pd.DataFrame({name: np.median(values, axis=1) for name, values in columns.items()}, index=index)


@dataclass(frozen=True, eq=False, repr=False)
class InequalityTest(Stored, Publishable):
    """A test that some shares, which an assumption keeps from being negative, are all at least zero.

    :meth:`DoubleMLPCE.test_monotonicity` and :meth:`DoubleMLPCE.test_instrument` return it. Passing it does not prove
    the assumption. With repeated splits, every entry is a median.

    Attributes
    ----------
    notes : tuple of str
        The warnings and remarks that apply.

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCE
    >>> from doubleml_pce.datasets import load_card
    >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
    >>> test = pce.test_monotonicity()
    >>> round(test.pvalue, 3), test.summary["coef"].idxmin()
    (0.043, 'reg668 > 0')
    """

    _table: pd.DataFrame
    _estimand: Estimand
    #: What to tell the user if it rejects.
    _if_rejected: str
    _affected: pd.DataFrame | None = None
    notes: Sequence[Note] = ()

    @property
    def summary(self) -> pd.DataFrame:
        """Each share, its standard error and t statistic, and its p-value adjusted for testing them all."""
        return self._table.copy()

    @property
    def pvalue(self) -> float:
        """The p-value of the test, which is the least of the adjusted ones."""
        return float(self._table["adjusted p"].min())

    @property
    def affected(self) -> pd.DataFrame | None:
        """For the test of an instrument, the least part of each stratum whose outcome treatment changes.

        The ``estimate`` is biased upwards, so report the ``lower limit``, which has 95 % confidence.
        """
        return None if self._affected is None else self._affected.copy()

    @property
    def _worst(self) -> pd.DataFrame:
        """The row that speaks most against the assumption."""
        return self._table.iloc[np.lexsort([self._table["t"], self._table["adjusted p"]])[:1]]

    def _remarks(self) -> list[str]:
        remarks = []
        if self._affected is not None:
            limits = self._affected["lower limit"]
            parts = [f"{100 * limit:.1f} % of the {stratum}" for stratum, limit in limits[limits > 0].items()]
            if parts:
                remarks.append(
                    f"With 95 % confidence, treatment changes the outcome of at least {' and '.join(parts)}."
                )
        if self.pvalue < SIGNIFICANCE:
            remarks.append(self._if_rejected)
        return [
            *remarks,
            "Passing this test does not prove the assumption: many violations leave no trace.",
        ]

    @property
    def _heading(self) -> str:
        return f"{self._estimand.title}: p-value = {self.pvalue:.4g}"

    @property
    def _published(self) -> Published:
        return Published(self.summary, self._estimand, [f"{self._heading}.", *self._remarks(), *self.notes])

    def __repr__(self) -> str:
        worst = f"The worst of {len(self._table):,} shares that must not be negative:"
        remarks = [fill(remark, 120) for remark in (*self._remarks(), *self.notes)]
        return "\n".join([self._heading, worst, self._worst.to_string(float_format="{:.4f}".format), *remarks])

    def _repr_html_(self) -> str:
        title = f"{self._heading}. The worst of {len(self._table):,} shares that must not be negative:"
        return html_tables({title: self._worst}, [*self._remarks(), *self.notes])
