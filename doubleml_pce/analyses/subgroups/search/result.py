"""The result of ``heterogeneity()``."""

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr
from sklearn.base import BaseEstimator

from doubleml_pce._stored import Stored
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.subgroups.search import judging, sorted_groups
from doubleml_pce.analyses.subgroups.search.findings import Finding, calibrations, importances, named, qinis
from doubleml_pce.analyses.subgroups.search.learner import EffectLearner
from doubleml_pce.analyses.subgroups.search.steps import finite
from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.limits import MIN_CELL
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.symptoms import SMALL_STRATUM
from doubleml_pce.core.t_ratio import t_ratio
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.data.table import as_pandas
from doubleml_pce.data.target_table import followed_by, kinds_of
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.maketables import Publishable, Published
from doubleml_pce.results.notebook import html_tables
from doubleml_pce.results.plots.style import Panels, Plot

CONSTANT_PREDICTIONS = Symptom("constant_predictions", "Constant predictions", quotes_rows=False)

_HOW_TO_READ = (
    "A small p-value shows that the effect varies with the modifiers. A large one does not show that it is constant."
)


class Heterogeneity(Stored, Publishable):
    """How each stratum's effect varies with some covariates, as :meth:`DoubleMLPCE.heterogeneity` returns it.

    Read the test in ``summary`` first: predictions vary even if the effect does not. Every test and interval judges
    the learner on rows that it has not seen.

    Attributes
    ----------
    calibration : Estimates
        For each stratum, the slope of the effect on its prediction. It is 1 if differences between predictions have
        the right size, and less if they exaggerate. It is no test of heterogeneity, and is NaN if the predictions do
        not clearly vary among the members.
    notes : tuple of str
        The warnings that were given.

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCE
    >>> from doubleml_pce.datasets import make_pce_JYD2022
    >>> data = make_pce_JYD2022(2000, random_state=0)
    >>> pce = DoubleMLPCE(data, "glm", "glm", "glm", strata=["compliers"], random_state=0).fit(audit=False)
    >>> found = pce.heterogeneity(["X1", "X2"], "glm")
    >>> found.summary.round(2)
               qini  std err     t  P>t
    stratum
    compliers  0.17     0.04  3.94  0.0
    """

    def __init__(
        self,
        fit: Fit,
        findings: list[Finding],
        regressors: list[BaseEstimator],
        x: pd.DataFrame,
        n_groups: int,
        notes: Sequence[Note],
    ) -> None:
        # The user's table may have columns that no model used, such as addresses.
        self._fit = replace(fit, sample=fit.sample.bare(), models=None, balancer=None)
        self._index = fit.sample.table.index
        self._findings = findings
        self._regressors = regressors
        self._x = x
        self._kinds = kinds_of(fit.sample, x)
        self._n_groups = n_groups
        self._qini = qinis(fit, findings)
        self.calibration = calibrations(fit, findings)

        effects = {finding: sorted_groups.sound_effects(fit, finding, n_groups) for finding in findings}
        sound = {finding: estimates for finding, estimates in effects.items() if estimates is not None}
        #: The findings of the strata that have groups.
        self._grouped = list(sound)
        self._groups = sorted_groups.joined_effects(fit, sound) if sound else None
        self._profile = sorted_groups.profile(fit.sample, self._grouped, n_groups) if sound else pd.DataFrame()
        notes = [*notes, *self._qini.notes, *self._constant_warnings(), *self._group_warnings()]
        self.notes = tuple(note for note in notes if note.is_warning)
        self._asides = [_HOW_TO_READ, *(note for note in notes if not note.is_warning)]

    def _noted(self, notes: Sequence[Note]) -> "Heterogeneity":
        noted = copy(self)
        noted.notes = (*self.notes, *notes)
        noted._groups = None if self._groups is None else self._groups._noted(notes)
        return noted

    def _constant_warnings(self) -> Iterable[Note]:
        for finding in self._findings:
            if not any(map(judging.ranks_rows, finding.repetitions)):
                detail = (
                    f"the learner predicts the same effect for all {named(self._fit, finding.label)} in a fold, so "
                    "P>t is 1, and their groups may be random. Try a learner with less shrinkage, such as 'glm'."
                )
                yield CONSTANT_PREDICTIONS(detail, concerns=[finding.label])

    def _group_warnings(self) -> Iterable[Note]:
        for finding in self._findings:
            if finding not in self._grouped:
                detail = f"{self._too_small([finding])}, so they are left out of the groups. {self._remedy}"
                yield SMALL_STRATUM(detail, concerns=[finding.label])

    def _too_small(self, findings: list[Finding]) -> str:
        strata = " and of ".join(named(self._fit, finding.label) for finding in findings)
        causes = f"a share that is not clearly above zero, or under {MIN_CELL} outcomes in an arm"
        if self._fit.sample.clusters:
            causes += ", or rests on one or two clusters"
        return f"with n_groups={self._n_groups}, a group of {strata} has {causes}"

    @property
    def _remedy(self) -> str:
        return "Lower n_groups." if self._n_groups > 2 else "Only their test can be reported."

    def _require_groups(self) -> Estimates:
        if self._groups is None:
            raise RefusalError(
                f"No stratum has groups: {self._too_small(self._findings)}. {self._remedy}", "small_stratum"
            )
        return self._groups

    @property
    def summary(self) -> pd.DataFrame:
        """The test that each stratum's effect is the same for all values of the modifiers.

        ``qini`` is the gain per member from treating those with the highest predictions and not a random part, averaged
        over that part's size. ``P>t`` is one-sided; with repeated splits, it is the median.
        """
        qini = self._qini
        p_values = stdtr(qini.df[:, None], -t_ratio(qini.all_coef, qini.all_se))
        is_ranked = [list(map(judging.ranks_rows, finding.repetitions)) for finding in self._findings]
        p_value = np.median(np.where(is_ranked, p_values, 1.0), axis=1)
        columns = {"qini": qini.coef, "std err": qini.se, "t": qini.t_stat, "P>t": p_value}
        return pd.DataFrame(columns, index=qini.index.copy())

    @property
    def groups(self) -> Estimates:
        """The effect in each group, indexed by (stratum, group), from 1 for the lowest predictions to ``n_groups``.

        The groups hold equal numbers of members. Each effect is that in the group that was found, which need not be
        the truly best or worst.
        """
        return self._require_groups()

    @property
    def labels(self) -> pd.DataFrame:
        """Each row's group, with a column for each stratum. With repeated splits, these are the first one's groups."""
        return self._by_stratum([finding.groups[0] for finding in self._findings], self._index)

    @property
    def predictions(self) -> pd.DataFrame:
        """Each row's effect if it is in each stratum, as predicted from other rows. These have no intervals."""
        by_stratum = [[learned.out_of_fold for learned in finding.repetitions] for finding in self._findings]
        return self._by_stratum(np.mean(by_stratum, axis=1), self._index)

    def _by_stratum(self, columns: Sequence[Array] | Array, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(np.transpose(columns), index=index.copy(), columns=self._qini.index.copy())

    def predict(self, new_data: Any) -> pd.DataFrame:
        """Predict the effects for new rows, by the model that was trained on all rows.

        Parameters
        ----------
        new_data : DataFrame or dict
            The modifiers, by name. Other columns are ignored.

        Returns
        -------
        DataFrame
            Each row's effect if it is in each stratum, under the index of ``new_data``. These have no intervals.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import make_pce_JYD2022
        >>> data = make_pce_JYD2022(2000, random_state=0)
        >>> pce = DoubleMLPCE(data, "glm", "glm", "glm", strata=["compliers"], random_state=0).fit(audit=False)
        >>> found = pce.heterogeneity(["X1", "X2"], "glm")
        >>> found.predict({"X1": [-1, 1], "X2": [0, 0]}).round(1)
        stratum  compliers
        0             -0.8
        1              0.2
        """
        frame = _as_table(new_data)
        if missing := [name for name in self._x.columns if name not in frame.columns]:
            message = f"new_data lacks {count(len(missing), 'modifier')}: {', '.join(map(repr, missing))}. Add them."
            raise RefusalError(message, "unknown_column", missing)
        x = followed_by(self._x, self._fit.sample.rows(), self._kinds, frame.reset_index(drop=True), "new_data")
        rows = np.arange(len(self._x), len(x))
        columns = []
        for finding in self._findings:
            predictions = np.mean([learned.final.predict(x, rows) for learned in finding.repetitions], axis=0)
            columns.append(finite(predictions, finding.stratum))
        return self._by_stratum(columns, frame.index)

    def importance(self) -> Estimates:
        """Return how much worse the effects are predicted without each modifier. That takes five fits for each.

        Only positive values count. Two modifiers that can stand in for each other both get small ones.

        Returns
        -------
        Estimates
            The rise in the members' mean squared error, indexed by (stratum, modifier).

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import make_pce_JYD2022
        >>> data = make_pce_JYD2022(2000, random_state=0)
        >>> pce = DoubleMLPCE(data, "glm", "glm", "glm", strata=["compliers"], random_state=0).fit(audit=False)
        >>> found = pce.heterogeneity(["X1", "X2"], "glm")
        >>> found.importance().index.tolist()
        [('compliers', 'X1'), ('compliers', 'X2')]
        """
        return self._importance

    @cached_property
    def _importance(self) -> Estimates:
        return importances(self._fit, self._findings, EffectLearner.of(self._regressors, self._x, self._fit.sample))

    def profile(self) -> pd.DataFrame:
        """Describe the members of each group.

        Returns
        -------
        DataFrame
            The mean of every covariate, indexed by (stratum, covariate), with a column for each group.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import make_pce_JYD2022
        >>> data = make_pce_JYD2022(2000, random_state=0)
        >>> pce = DoubleMLPCE(data, "glm", "glm", "glm", strata=["compliers"], random_state=0).fit(audit=False)
        >>> found = pce.heterogeneity(["X1", "X2"], "glm")
        >>> found.profile().head(2).round(1)
        group                  1    2    3    4
        stratum   covariate
        compliers X1        -0.6 -0.1  0.8  1.7
                  X2        -0.4  0.3  0.1  0.5
        """
        self._require_groups()
        return self._profile.copy()

    def plot(self, ax: Panels = None) -> Plot:
        """Draw the effects in the groups, with their 95 % intervals.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        fig : matplotlib Figure
            The figure.
        ax : matplotlib Axes
            Its panel.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCE
        >>> from doubleml_pce.datasets import make_pce_JYD2022
        >>> data = make_pce_JYD2022(2000, random_state=0)
        >>> pce = DoubleMLPCE(data, "glm", "glm", "glm", strata=["compliers"], random_state=0).fit(audit=False)
        >>> found = pce.heterogeneity(["X1", "X2"], "glm")
        >>> fig, ax = found.plot()
        """
        return self.groups.plot(ax=ax)

    @property
    def _published(self) -> Published:
        return Published(self.summary, self._qini._estimand, (*self._asides, *self.notes))

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {self._qini.title: self.summary}
        if self._groups is not None:
            tables[f"{self._groups.title} (1 is the lowest)"] = self._groups._table()
        return tables

    def _remarks(self) -> list[str]:
        return [*self._asides, *([] if self._groups is None else self._groups._interval_remarks()), *self.notes]

    def __repr__(self) -> str:
        tables = [f"{title}\n{table.to_string(max_rows=60)}\n" for title, table in self._tables().items()]
        return "\n".join([*tables, *self._remarks()])

    def _repr_html_(self) -> str:
        return html_tables(self._tables(), self._remarks())


def _as_table(new_data: Any) -> pd.DataFrame:
    """Read a table, or a dict whose values are columns or those of a single row."""
    if isinstance(new_data, dict):
        is_one_row = not any(map(pd.api.types.is_list_like, new_data.values()))
        new_data = pd.DataFrame([new_data] if is_one_row else new_data)
    if not hasattr(new_data, "columns"):
        raise WrongTypeError(f"new_data must be a table with the modifiers' names, but is a {type(new_data).__name__}.")
    return as_pandas(new_data, "new_data")
