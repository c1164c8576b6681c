"""The results of the model for repeated visits."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from os import PathLike
from typing import Any

import pandas as pd
from sklearn.exceptions import NotFittedError

from doubleml_pce.analyses.comparisons import across
from doubleml_pce.analyses.fitted import Results
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.sensitivity import assumptions
from doubleml_pce.core.notes import Note, warn
from doubleml_pce.core.types import Array
from doubleml_pce.designs.visits.course import averaged, over_visits, tables_over_visits
from doubleml_pce.designs.visits.plot import plot_course
from doubleml_pce.designs.visits.refitting import attendance_of
from doubleml_pce.designs.visits.refusals import refusing_at
from doubleml_pce.designs.visits.report import AllVisits, attendance_table, design_lines
from doubleml_pce.designs.visits.schedule import Schedule, listing
from doubleml_pce.model.pce import DoubleMLPCE
from doubleml_pce.model.visit_data import DoubleMLPCEVisitData
from doubleml_pce.report.summary import as_sections, learner_lines
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.maketables import Publishable, Published
from doubleml_pce.results.notebook import html_tables
from doubleml_pce.results.plots.style import Panels, Plot
from doubleml_pce.scores.assumption import Assumption


class VisitResults(Publishable):
    """Everything is indexed by (stratum, visit). With several arms, the comparison comes first."""

    _data: DoubleMLPCEVisitData
    _unfitted: dict[Hashable, Fit]
    _models: Mapping[Hashable, DoubleMLPCE] | None
    _design_messages: tuple[Note, ...]
    _fit_messages: tuple[Note, ...]

    def _keep(self, models: Mapping[Hashable, DoubleMLPCE]) -> None:
        self._models = models
        self._joined_effects = self._joined(lambda results: results.effects)

    @property
    def _fitted(self) -> Mapping[Hashable, DoubleMLPCE]:
        if self._models is None:
            raise NotFittedError("There are no results yet. Apply fit() first.")
        return self._models

    @property
    def _effects(self) -> Estimates:
        _ = self._fitted
        return self._joined_effects

    def _joined(self, of: Callable[[Results], Estimates], only_common: bool = True) -> Estimates:
        by_visit = {}
        for visit, model in self._fitted.items():
            with refusing_at(attendance_of(model._fitted.fit)):
                by_visit[visit] = of(model._fitted)
        return over_visits(by_visit, self._data.y_col, only_common)

    @property
    def _reported(self) -> Schedule:
        return Schedule(self._data.visit_col, tuple(self._fitted))

    @property
    def _published(self) -> Published:
        return self._effects._published

    def _to_pool(self) -> Estimates:
        return self._effects

    @property
    def coef(self) -> Array:
        """The effects, in the order of ``summary``."""
        return self._effects.coef

    @property
    def se(self) -> Array:
        """Their standard errors."""
        return self._effects.se

    @property
    def summary(self) -> pd.DataFrame:
        """A table of the effects, one row for each stratum and visit."""
        return self._effects.summary

    @property
    def shares(self) -> Estimates:
        """The size of each stratum at each visit, as a part of the population."""
        return self._joined(lambda results: across(results.fit, lambda fit: fit.sizes), only_common=False)

    @property
    def means(self) -> Estimates:
        """The mean outcomes, indexed by (stratum, visit, arm)."""
        return self._joined(lambda results: results.means)

    @property
    def learner_audit(self) -> pd.DataFrame | None:
        """Your learners' effects beside those with each stacked with ``"auto"``; None without an audit."""
        tables = {visit: model.learner_audit for visit, model in (self._models or {}).items()}
        return None if not tables or any(table is None for table in tables.values()) else tables_over_visits(tables)

    @property
    def notes(self) -> tuple[Note, ...]:
        """The warnings about the data, the design and the fit, as text."""
        return (*self._data._messages, *self._design_messages, *self._fit_messages)

    def effects(self, scale: str = "difference") -> Estimates:
        """Return the effects. Their joint intervals and contrasts allow for the correlation between visits.

        Parameters
        ----------
        scale : {"difference", "ratio", "odds_ratio"}
            How the arms' means are compared.

        Returns
        -------
        Estimates
            One row for each stratum and visit.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCEVisits
        >>> from doubleml_pce.datasets import make_pce_visits
        >>> data = make_pce_visits(400, random_state=0)
        >>> pce = DoubleMLPCEVisits(data, "glm", 0.5, "glm", ml_c="glm", visits=[4, 8], n_folds=1).fit()
        >>> len(pce.effects().contrast({("always_takers", 8): 1, ("always_takers", 4): -1}))
        1
        """
        return self._joined(lambda results: results.scaled(scale))

    def confint(self, joint: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Return confidence intervals for the effects.

        Parameters
        ----------
        joint : bool
            Whether the intervals hold for all strata and visits at once, and not for each by itself.
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            The lower and the upper end of each interval.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCEVisits
        >>> from doubleml_pce.datasets import make_pce_visits
        >>> data = make_pce_visits(400, random_state=0)
        >>> pce = DoubleMLPCEVisits(data, "glm", 0.5, "glm", ml_c="glm", visits=[4, 8], n_folds=1).fit()
        >>> pce.confint(joint=True).shape
        (2, 2)
        """
        return self._effects.confint(joint, level)

    def average(self, visits: Sequence[Hashable] | None = None) -> Estimates:
        """Return each stratum's plain mean of the effects over some visits.

        Parameters
        ----------
        visits : list, optional
            By default, all that are reported.

        Returns
        -------
        Estimates
            One row a stratum.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCEVisits
        >>> from doubleml_pce.datasets import make_pce_visits
        >>> data = make_pce_visits(400, random_state=0)
        >>> pce = DoubleMLPCEVisits(data, "glm", 0.5, "glm", ml_c="glm", visits=[4, 8], n_folds=1).fit()
        >>> pce.average().title
        'Effect of drug on score, averaged over visits 4, 8'
        """
        reported = self._reported
        chosen = reported.labels if visits is None else map(reported.label, reported.numbers(visits, "visits"))
        return averaged(self._effects, list(chosen))

    def under(self, *models: Assumption) -> Estimates:
        """Return the effects under other assumptions, without refitting.

        Parameters
        ----------
        *models
            As in :meth:`DoubleMLPCE.under`. A :class:`NonresponseShift` moves the mean of all who lack a visit's
            outcome by the same amount, however early they left.

        Returns
        -------
        Estimates
            One row for each stratum and visit.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCEVisits
        >>> from doubleml_pce.datasets import make_pce_visits
        >>> data = make_pce_visits(400, random_state=0)
        >>> pce = DoubleMLPCEVisits(data, "glm", 0.5, "glm", ml_c="glm", visits=[4, 8], n_folds=1).fit()
        >>> from doubleml_pce import NonresponseShift
        >>> (pce.under(NonresponseShift(delta1=2)).coef > pce.coef + 0.1).tolist()
        [False, True]
        """
        result = self._joined(lambda results: results.answer(assumptions.under, *models))
        warn(result.notes)
        return result

    def at(self, visit: Hashable) -> DoubleMLPCE:
        """Return the fitted model of one visit, for its further analyses. Nothing is refitted.

        It has one row a person, sorted and indexed by id. ``fit``, ``sandwich``, ``compare_estimators``, ``balance``,
        ``outcomes`` and a table as ``target`` are refused, and so is whatever attrition rules out.

        Parameters
        ----------
        visit
            One of the reported visits.

        Returns
        -------
        DoubleMLPCE
            Its ``predictions`` are those from the baseline covariates.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCEVisits
        >>> from doubleml_pce.datasets import make_pce_visits
        >>> data = make_pce_visits(400, random_state=0)
        >>> pce = DoubleMLPCEVisits(data, "glm", 0.5, "glm", ml_c="glm", visits=[4, 8], n_folds=1).fit()
        >>> pce.at(8).effects().title
        'Effect of drug on score at visit 8'
        """
        reported = self._reported
        return self._fitted[reported.label(reported.number(visit, "at()"))]

    def plot_effects(self, level: float = 0.95, joint: bool = False, ax: Panels = None) -> Plot:
        """Draw the effects over the visits, as one curve a stratum with its intervals.

        Parameters
        ----------
        level : float
            The confidence level.
        joint : bool
            Whether the intervals hold for all strata and visits at once, and not for each by itself.
        ax : matplotlib Axes or a list of them, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        fig : matplotlib Figure
            The figure.
        ax : matplotlib Axes
            Its panel, or an array of them if there are several.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCEVisits
        >>> from doubleml_pce.datasets import make_pce_visits
        >>> data = make_pce_visits(400, random_state=0)
        >>> pce = DoubleMLPCEVisits(data, "glm", 0.5, "glm", ml_c="glm", visits=[4, 8], n_folds=1).fit()
        >>> fig, ax = pce.plot_effects(joint=True)
        """
        return plot_course(self._effects, self._data.visit_col, level, joint, ax)

    def report(
        self,
        path: str | PathLike[str] | None = None,
        *,
        title: str | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> str:
        """Return the report on the last visit, with a section on the effects at all visits and their average.

        Parameters
        ----------
        path, title, labels : optional
            As in :meth:`DoubleMLPCE.report`.

        Returns
        -------
        str
            The page.

        Examples
        --------
        >>> from doubleml_pce import DoubleMLPCEVisits
        >>> from doubleml_pce.datasets import make_pce_visits
        >>> data = make_pce_visits(400, random_state=0)
        >>> pce = DoubleMLPCEVisits(data, "glm", 0.5, "glm", ml_c="glm", visits=[4, 8], n_folds=1).fit()
        >>> "Effects over the visits" in pce.report()  # doctest: +SKIP
        True
        """
        *_, last = self._fitted.values()
        results = copy(last._fitted)
        fit = results.fit
        # The visits' column may have a label too.
        sample = replace(fit.sample, table=fit.sample.table.reindex(columns=[*fit.sample.table, self._data.visit_col]))
        design = fit.design.with_features([AllVisits(self._data._panel, self._effects)])
        results.fit = replace(fit, sample=sample, design=design)
        results.messages = list(self._fit_messages)
        shown = copy(last)
        shown._results = results
        shown._design_messages = self._design_messages
        return shown.report(path, title=title, labels=labels)

    @property
    def _last(self) -> Fit:
        return list(self._unfitted.values())[-1]

    def __str__(self) -> str:
        fit = self._last
        sections = {
            "Data Summary": self._data._summary_lines(),
            "Design": design_lines(self._data._panel, fit),
            "With an Outcome": [attendance_table(self._data._panel, fit.sample).to_string()],
            "Score & Algorithm": [f"Score function: {fit.assumptions}"],
            "Machine Learner": learner_lines({role: fit.plan.learner(role) for role in fit.plan.roles}, None),
            "Resampling": [f"No. folds: {len(fit.plan.splits[0])}", f"No. repeated sample splits: {fit.n_rep}"],
            "Fit Summary": ["Not fitted yet: apply fit()."],
        }
        if self._models is not None:
            effects = self._effects
            sections["Fit Summary"] = [effects.title, effects._table().to_string(), *effects._interval_remarks()]
        return as_sections("================== DoubleMLPCEVisits Object ==================", sections, self.notes)

    def __repr__(self) -> str:
        return f"<DoubleMLPCEVisits: visits {listing(self._unfitted)}; {'fitted' if self._models else 'not fitted'}>"

    def _repr_html_(self) -> str:
        lines = (*self.notes, f"People: {self._data.n_obs:,}", *design_lines(self._data._panel, self._last))
        if self._models is None:
            return html_tables({"DoubleMLPCEVisits, not fitted yet": pd.DataFrame()}, lines)
        effects = self._effects
        return html_tables({effects.title: effects._table()}, (*effects._interval_remarks(), *lines))
