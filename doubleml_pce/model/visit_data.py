"""The data class for a long table."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from doubleml.data.base_data import DoubleMLBaseData

from doubleml_pce._stored import Stored
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import warn
from doubleml_pce.core.types import ColumnNames
from doubleml_pce.data.advice import check_accept
from doubleml_pce.data.dask_table import is_dask
from doubleml_pce.data.repeats import refuse_counts
from doubleml_pce.data.sample import Names, Sample
from doubleml_pce.data.sampling import read_propensity
from doubleml_pce.data.sites import with_sites_as_factors
from doubleml_pce.data.spare import refuse_copies, refuse_row_numbers
from doubleml_pce.data.storage import SpotCheck
from doubleml_pce.data.table import Roles, as_pandas, column_names, rows_of_people
from doubleml_pce.data.values import refuse_near_zeros
from doubleml_pce.designs.attrition.reading import check_attrition, dropout_indicators
from doubleml_pce.designs.discrete.reading import check_list, check_s_arm
from doubleml_pce.designs.visits.attendance import Attendance
from doubleml_pce.designs.visits.design import sample_at
from doubleml_pce.designs.visits.reading import Settings, check_s_absorbing, read_long_table
from doubleml_pce.designs.visits.schedule import listing, written
from doubleml_pce.model.data import DoubleMLPCEData


class DoubleMLPCEVisitData(Stored):
    """Data with one row for each person and scheduled visit. An absent row and a row of blanks mean the same.

    The baseline is no visit: its values are covariates. Someone who never came still needs one row. The treatment, the
    covariates, the weight and the cluster belong to the person, and may be blank in some of their rows.

    Parameters
    ----------
    data : DataFrame
        A pandas or Polars frame, or an Arrow table, in any order.
    y_col : str
        The outcome Y of each visit.
    d_cols : str or list of one str
        The treatment Z, binary unless ``arms`` is given.
    s_col : str
        The binary variable S. It is by visit if ``s_absorbing`` is given or somebody shows both values. Otherwise it
        has one value a person, which may stand in any of their rows.
    x_cols : list of str, optional
        Baseline covariates. By default, every column without another role.
    id_col : str
        The person.
    visit_col : str
        The visit: a number, a date, an ordered category, or text that ``visit_order`` lists.
    history_cols : list of str, optional
        Other measurements of each visit. They help to explain who leaves, and are never adjusted for as covariates.
    visit_order : list, optional
        The visits, from the first to the last.
    s_visit : optional
        The visit at which the strata's S is read. Without it, an S by visit gives each visit strata of its own.
    s_absorbing : {None, 0, 1}
        The value of S that is final, as death or stopping the drug is. It is carried forward to all later visits.
    attrition : {None, "at_random"}
        Whether S and the outcome may be missing. Leaving is then taken to depend only on what was recorded before.
    s_arm : {None, 1, 0}
        1 if S counts under treatment only, and 0 if under control only. It is not read in the other arm.
    arms : list, optional
        The 2 to 10 values of Z, the control first.
    cluster_cols, weights_col, propensity_col, accept : optional
        As in :class:`DoubleMLPCEData`. A person's rows need no cluster variable.

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCEVisitData
    >>> from doubleml_pce.datasets import make_pce_visits
    >>> df = make_pce_visits(300, random_state=0, return_type="DataFrame")
    >>> data = DoubleMLPCEVisitData(
    ...     df, "score", "drug", "alive", ["age", "baseline"], id_col="patient", visit_col="week", s_absorbing=0
    ... )
    >>> data.n_obs, data.visits
    (300, [4, 8, 12, 24])
    """

    def __init__(
        self,
        data: Any,
        y_col: Hashable,
        d_cols: ColumnNames,
        s_col: Hashable,
        x_cols: ColumnNames | None = None,
        *,
        id_col: Hashable,
        visit_col: Hashable,
        history_cols: ColumnNames | None = None,
        visit_order: Sequence[Hashable] | None = None,
        s_visit: Hashable | None = None,
        s_absorbing: int | None = None,
        attrition: str | None = None,
        s_arm: int | None = None,
        arms: Sequence[Hashable] | None = None,
        cluster_cols: ColumnNames | None = None,
        weights_col: Hashable | None = None,
        propensity_col: Hashable | None = None,
        accept: Sequence[str] | None = None,
    ) -> None:
        if is_dask(data):
            raise RefusalError("Visits are not offered for a Dask table. Pass data.compute().", "not_with_dask")
        frame = as_pandas(data)
        self._history_cols = column_names(frame, history_cols, "history_cols")
        variables = {"y_col": y_col, "d_cols": d_cols, "s_col": s_col, "id_col": id_col, "visit_col": visit_col}
        variables |= {f"history_cols[{position}]": name for position, name in enumerate(self._history_cols)}
        others = {"weights_col": weights_col, "propensity_col": propensity_col}
        roles = Roles.of(frame, variables, others, cluster_cols, x_cols)
        y, z, s = (roles.variables[argument] for argument in ("y_col", "d_cols", "s_col"))
        names = Names(y, z, s, arms=check_list(arms, "arms"), s_arm=check_s_arm(s_arm))
        final = check_s_absorbing(s_absorbing)
        settings = Settings(
            self._history_cols, visit_order, s_visit, final, check_attrition(attrition), check_accept(accept)
        )
        table, with_roles, self._n_empty = rows_of_people(frame, roles)
        refuse_near_zeros(with_roles)
        read = read_long_table(as_pandas(table), roles, names, settings)

        self._panel = read.panel
        self._cluster_cols = roles.clusters
        self._weights_col = roles.others.get("weights_col")
        self._propensity_col = roles.others.get("propensity_col")
        self._propensity = None
        if self._propensity_col is not None:
            self._propensity = read_propensity(read.sample.table[self._propensity_col], read.sample.rows())
        self._left_out = tuple(read.left_out)
        self._refuse_misleading_columns(read.sample)
        self._people = with_sites_as_factors(read.sample, roles.clusters, may_add=self._propensity is None)
        self._messages = warn(read.notes)

    def _refuse_misleading_columns(self, people: Sample) -> None:
        """Refuse counts as weights, and spare columns that number the people or repeat what a visit shows."""
        panel = self._panel
        if self._weights_col is not None:
            first = sample_at(people, Attendance.of(panel, people, panel.outcome_visits[0]))
            refuse_counts(first, self._weights_col, list(first.table.columns.drop(first.x.columns)), [first.y])
        if people.has_default_covariates:
            spot = SpotCheck.of(people.x)
            refuse_row_numbers(people, spot)
            for visit in panel.outcome_visits:
                sample = replace(sample_at(people, Attendance.of(panel, people, visit)), attrition=True)
                refuse_copies(sample, spot, dropout_indicators(sample))

    def _summary_lines(self) -> list[str]:
        panel = self._panel
        names = panel.names
        s_visit = None if panel.s_visit is None else written(panel.schedule.label(panel.s_visit))
        facts = {
            "Outcome variable": names.y,
            "Treatment variable": names.z,
            "Arms, the control first": None if names.arms is None else list(names.arms),
            "Intermediate variable": f"{names.s} ({'by visit' if panel.has_s_by_visit else 'one value a person'})",
            "Its final value": panel.s_absorbing,
            "Read at visit": s_visit,
            "Defined in one arm": None if names.s_arm is None else ("control", "treatment")[names.s_arm],
            "Covariates": self.x_cols if len(self.x_cols) <= 100 else f"{len(self.x_cols):,}",
            "Left out of the covariates, as empty or never repeated": list(self._left_out) or None,
            "Adjusted for, as sites that treat at different rates": list(self._people.added_sites) or None,
            "History": self.history_cols or None,
            f"Visits in {self.visit_col}": listing(self.visits),
            "Cluster variable(s)": self._cluster_cols or None,
            "Sampling weights": self._weights_col,
            "Known propensity": self._propensity_col,
            "Attrition": "at_random" if self._people.attrition else None,
            "Refusals of the table overruled by accept": list(self._people.accepted) or None,
            "Empty rows skipped": self._n_empty or None,
            f"No. people in {self.id_col}": self.n_obs,
        }
        return [f"{label}: {value}" for label, value in facts.items() if value is not None]

    def __repr__(self) -> str:
        return "\n".join(["================== DoubleMLPCEVisitData Object ==================", *self._summary_lines()])

    @property
    def n_obs(self) -> int:
        """The number of people."""
        return len(self._people)

    @property
    def visits(self) -> list[Hashable]:
        """The visits at which anything was recorded, in their order."""
        return list(self._panel.schedule.labels)

    @property
    def y_col(self) -> Hashable:
        """The outcome's name."""
        return self._people.names.y

    @property
    def d_cols(self) -> list[Hashable]:
        """The treatment's name, in a list as in DoubleML."""
        return [self._people.names.z]

    @property
    def s_col(self) -> Hashable:
        """The intermediate variable's name."""
        return self._people.names.s

    @property
    def x_cols(self) -> list[Hashable]:
        """The covariates' names."""
        return list(self._people.x.columns)

    @property
    def id_col(self) -> Hashable:
        """The name of the people's ids."""
        return self._people.table.index.name

    @property
    def visit_col(self) -> Hashable:
        """The name of the visits."""
        return self._panel.schedule.column

    @property
    def history_cols(self) -> list[Hashable]:
        """The names of the visits' other measurements."""
        return list(self._history_cols)


class PeopleAtVisit(DoubleMLPCEData):
    """The data of one visit, with one row a person. They have been checked as part of the long table."""

    def __init__(self, data: DoubleMLPCEVisitData, sample: Sample) -> None:
        DoubleMLBaseData.__init__(self, sample.table[_with_roles(data)])
        self._sample = sample
        self._n_empty = data._n_empty
        self._cluster_cols = data._cluster_cols
        self._weights_col = data._weights_col
        self._propensity_col = data._propensity_col
        self._propensity = data._propensity
        self._left_out = data._left_out
        self._messages = data._messages
        without_arm = ~sample.rows() & sample.table[sample.names.z].isna().to_numpy()
        self._without_arm = without_arm if np.any(without_arm) else None


def _with_roles(data: DoubleMLPCEVisitData) -> list[Hashable]:
    names = [data.y_col, *data.d_cols, data.s_col, *data._cluster_cols, data._weights_col, data._propensity_col]
    return [name for name in dict.fromkeys(names) if name is not None]
