"""The data class. Its constructor puts together the readers that the design needs."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, NamedTuple, ParamSpec

import numpy as np
import pandas as pd
from doubleml.data.base_data import DoubleMLBaseData
from numpy.typing import ArrayLike

from doubleml_pce._stored import Stored
from doubleml_pce.core.errors import WrongTypeError
from doubleml_pce.core.notes import warn
from doubleml_pce.core.types import Array, ColumnNames
from doubleml_pce.data.advice import Accepted, check_accept
from doubleml_pce.data.covariates import CovariateReader, read_covariates
from doubleml_pce.data.dask_covariates import PartitionedCovariates
from doubleml_pce.data.dask_table import PartitionedTable
from doubleml_pce.data.outcome import read_outcome, require_measured, rows_with_outcome
from doubleml_pce.data.repeats import ONE_ROW_A_PERSON, refuse_counts, refuse_repeated_people
from doubleml_pce.data.sample import Names, Sample
from doubleml_pce.data.sampling import read_clusters, read_propensity, read_weights
from doubleml_pce.data.sites import with_sites_as_factors
from doubleml_pce.data.spare import refuse_copies, refuse_row_numbers
from doubleml_pce.data.storage import SpotCheck
from doubleml_pce.data.surveys.replicates import Replicates, check_replicate_arguments, read_replicates, scale_warnings
from doubleml_pce.data.surveys.strata import SurveyStrata, read_strata
from doubleml_pce.data.table import Roles, Table, as_table, assembled, rows_of_people
from doubleml_pce.data.times import time_kind
from doubleml_pce.data.values import refuse_near_zeros
from doubleml_pce.designs.attrition import reading as dropout
from doubleml_pce.designs.continuous import reading as continuous
from doubleml_pce.designs.discrete import reading as discrete
from doubleml_pce.designs.survival import event_codes, follow_up
from doubleml_pce.designs.survival import reading as survival

_Arguments = ParamSpec("_Arguments")


def _explaining_z_cols(constructor: Callable[_Arguments, None]) -> Callable[_Arguments, None]:
    """Answer DoubleML's ``z_cols=`` with what to write here. Python alone would only call it unexpected."""

    @wraps(constructor)
    def checked(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> None:
        if "z_cols" in kwargs:
            remedy = f"d_cols={kwargs['z_cols']!r}"
            if "d_cols" in kwargs:
                remedy += f", s_col={kwargs['d_cols']!r}"
            raise WrongTypeError(
                "DoubleMLPCEData has no z_cols. The instrument is the treatment here, so it goes in d_cols, and what "
                f"people actually took goes in s_col. Write {remedy}."
            )
        constructor(*args, **kwargs)

    return checked


class DoubleMLPCEData(Stored, DoubleMLBaseData):
    """Data for principal causal effects. It holds a checked copy of the table.

    Parameters
    ----------
    data : DataFrame
        A pandas or Polars frame, or an Arrow table. A Dask DataFrame of over 256 MB stays on its cluster.
    y_col : str
        The outcome Y. If it is missing wherever S is 0, the data are truncated by death. A duration is in days.
    d_cols : str or list of one str
        The treatment Z, binary unless ``arms`` is given. In an instrumental-variables study this is the instrument.
    s_col : str
        The variable S, measured after treatment: take-up, survival, a surrogate. Binary unless ``s_levels`` is given.
    x_cols : list of str, optional
        Baseline covariates, which may be text or dates, or have missing values. By default, every column
        without another role.
    cluster_cols : str or list of str, optional
        One or two cluster variables. One whose clusters treat at clearly different rates becomes a covariate too.
    weights_col : str, optional
        Sampling weights, not counts of people. A row of weight 0 is left out, and may lack anything else.
    survey_strata_col : str, optional
        A survey's strata. Its primary units are ``cluster_cols``, whose labels may recur in each stratum, or else the
        rows. To analyse a part of a survey, keep all its rows, and give the others the weight 0.
    replicate_cols : list of str, optional
        A survey's replicate weights, in place of its strata and clusters. Nothing is refitted for them.
    replicate_scale : float or list of float, optional
        What the replicates' squared deviations are multiplied by, as the survey's documentation says. For R replicates
        it is 1/R for balanced half samples, 1/(R (1 - rho)**2) with Fay's rho, (R - 1)/R for a simple jackknife, and
        4/R for successive differences. It may have one value a replicate, and ``replicate_cols`` requires it.
    propensity_col : str, optional
        Each row's known probability of treatment.
    attrition : {None, "at_random"}
        Whether S and the outcome may be missing. They are then taken to be missing at random, given what came before.
    event_col : str, optional
        If the outcome is a time of follow-up: 0 where it is censored, and 1, 2, ... for the cause of an event.
    s_levels : list, optional
        The 2 to 10 values of S, from lowest to highest. They may be text.
    arms : list, optional
        The 2 to 10 values of Z, the control first. Each other arm is compared with it.
    s_arm : {None, 1, 0}
        1 if S exists under treatment only, as antibodies to a drug do, and 0 if under control only. S is not read in
        the other arm, and monotonicity is not needed.
    landmark : float, optional
        With ``event_col``, the time at which S is read. Only those whose time is above it are analysed.
    s_continuous : bool
        Whether S is any number, such as a marker, a dose or a count.
    accept : list of str, optional
        The codes of refusals to overrule, such as ``"missing_code"`` if 999 is a price. A refusal that can be
        overruled says so. The printed summary and the report list the codes.

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCEData
    >>> from doubleml_pce.datasets import load_card
    >>> df = load_card(return_type="DataFrame")
    >>> DoubleMLPCEData(df, y_col="lwage", d_cols="nearc4", s_col="college", x_cols=["age", "black"]).n_obs
    3010
    """

    @_explaining_z_cols
    def __init__(
        self,
        data: Any,
        y_col: Hashable,
        d_cols: ColumnNames,
        s_col: Hashable,
        x_cols: ColumnNames | None = None,
        *,
        cluster_cols: ColumnNames | None = None,
        weights_col: Hashable | None = None,
        survey_strata_col: Hashable | None = None,
        replicate_cols: ColumnNames | None = None,
        replicate_scale: ArrayLike | None = None,
        propensity_col: Hashable | None = None,
        attrition: str | None = None,
        event_col: Hashable | None = None,
        s_levels: Sequence[Hashable] | None = None,
        arms: Sequence[Hashable] | None = None,
        s_arm: int | None = None,
        landmark: float | pd.Timedelta | None = None,
        s_continuous: bool = False,
        accept: Sequence[str] | None = None,
    ) -> None:
        table = as_table(data)
        variables = {"y_col": y_col, "d_cols": d_cols, "s_col": s_col}
        if event_col is not None:
            variables["event_col"] = event_col
        others = {"weights_col": weights_col, "propensity_col": propensity_col, "survey_strata_col": survey_strata_col}
        roles = Roles.of(table, variables, others, cluster_cols, x_cols, replicate_cols)
        other_designs = {"cluster_cols": roles.clusters, "survey_strata_col": _strata_column(roles)}
        scale = check_replicate_arguments(roles.replicates, replicate_scale, weights_col, other_designs)
        names = Names(
            y=roles.variables["y_col"],
            z=roles.variables["d_cols"],
            s=roles.variables["s_col"],
            event=roles.variables.get("event_col"),
            arms=discrete.check_list(arms, "arms"),
            s_levels=discrete.check_list(s_levels, "s_levels"),
            s_arm=discrete.check_s_arm(s_arm),
            landmark=survival.check_landmark(landmark, event_col),
            s_continuous=continuous.check_s_continuous(s_continuous),
        )
        has_attrition = dropout.check_attrition(attrition)
        if names.s_continuous:
            continuous.require_plain_design(names, has_attrition, isinstance(table, PartitionedTable))
        accepted = check_accept(accept)
        table, frame, self._n_empty = rows_of_people(table, roles)
        refuse_near_zeros(frame)
        super().__init__(frame)
        self._cluster_cols = roles.clusters
        self._weights_col = roles.others.get("weights_col")
        self._propensity_col = roles.others.get("propensity_col")

        reading = _read_columns(table, roles, names, has_attrition, accepted, scale)
        self._without_arm = reading.without_arm if reading.without_arm.any() else None
        self._left_out = tuple(reading.covariates.left_out)
        self._propensity = None
        if self._propensity_col is not None:
            self._propensity = read_propensity(frame[self._propensity_col], reading.sample.rows())
        sample = _with_checked_cells(reading.sample)
        _refuse_misleading_table(sample, roles, reading.y, SpotCheck.of(sample.x, reading.covariates.codes))
        sample = with_sites_as_factors(sample, roles.clusters, may_add=self._propensity is None)
        self._sample = sample if names.landmark is None else replace(sample, y=sample.y - names.landmark)
        notes = reading.covariates.warnings
        if isinstance(sample.survey, Replicates):
            notes += scale_warnings(sample.survey, sample.weigh(np.ones(len(sample))))
        self._messages = warn(notes)

    @classmethod
    def from_arrays(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        d: ArrayLike,
        s: ArrayLike,
        *,
        cluster_vars: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        survey_strata: ArrayLike | None = None,
        replicates: ArrayLike | None = None,
        replicate_scale: ArrayLike | None = None,
        propensity: ArrayLike | None = None,
        attrition: str | None = None,
        event: ArrayLike | None = None,
        s_levels: Sequence[Hashable] | None = None,
        arms: Sequence[Hashable] | None = None,
        s_arm: int | None = None,
        landmark: float | pd.Timedelta | None = None,
        s_continuous: bool = False,
        accept: Sequence[str] | None = None,
    ) -> "DoubleMLPCEData":
        """Build the data from arrays of equal length. The columns are called X1, X2, ..., y, d and s.

        A DataFrame ``x`` keeps its column names. Series and DataFrames must all have the same index.

        Parameters
        ----------
        x : array or DataFrame
            The covariates, one row a person.
        y, d, s : array
            The outcome, the treatment and the intermediate variable.
        cluster_vars, weights, propensity, event : array, optional
            The values of what the class calls ``cluster_cols``, ``weights_col``, ``propensity_col`` and ``event_col``.
        survey_strata, replicates : array, optional
            The values of ``survey_strata_col``, and those of ``replicate_cols`` with one column a replicate.
        replicate_scale, attrition, s_levels, arms, s_arm, landmark, s_continuous, accept : optional
            As in the class.

        Returns
        -------
        DoubleMLPCEData
            The data.

        Examples
        --------
        >>> import numpy as np
        >>> from doubleml_pce import DoubleMLPCEData
        >>> rng = np.random.default_rng(0)
        >>> z, s = rng.integers(2, size=(2, 100))
        >>> DoubleMLPCEData.from_arrays(rng.normal(size=(100, 2)), rng.normal(size=100), z, s).x_cols
        ['X1', 'X2']
        """
        given = {
            "x": x,
            "y": y,
            "d": d,
            "s": s,
            "cluster_vars": cluster_vars,
            "weights": weights,
            "survey_strata": survey_strata,
            "replicates": replicates,
            "propensity": propensity,
            "event": event,
        }
        frame, parts = assembled(given)
        return cls(
            frame,
            "y",
            "d",
            "s",
            parts["x"],
            cluster_cols=parts.get("cluster_vars"),
            weights_col="weights" if "weights" in parts else None,
            survey_strata_col="survey_strata" if "survey_strata" in parts else None,
            replicate_cols=parts.get("replicates"),
            replicate_scale=replicate_scale,
            propensity_col="propensity" if "propensity" in parts else None,
            attrition=attrition,
            event_col="event" if "event" in parts else None,
            s_levels=s_levels,
            arms=arms,
            s_arm=s_arm,
            landmark=landmark,
            s_continuous=s_continuous,
            accept=accept,
        )

    @property
    def _taken(self) -> dict[Hashable, str]:
        """For each column with another role than that of a covariate, the argument that names it."""
        taken = dict.fromkeys(self._cluster_cols, "cluster_cols") | {self.d_cols[0]: "d_cols"}
        taken |= dict.fromkeys(self.replicate_cols or (), "replicate_cols")
        for argument in ("y_col", "s_col", "weights_col", "survey_strata_col", "propensity_col", "event_col"):
            if getattr(self, argument) is not None:
                taken[getattr(self, argument)] = argument
        return taken

    def __str__(self) -> str:
        return f"================== DoubleMLPCEData Object ==================\n{self._data_summary_str()}"

    def __repr__(self) -> str:
        return str(self)

    def _data_summary_str(self) -> str:
        return "\n".join(self._summary_lines(str))

    def _summary_lines(self, write_list: Callable[[list[Hashable]], str]) -> list[str]:
        covariates = write_list(self.x_cols)
        if len(self.x_cols) > 100:
            covariates = f"{len(self.x_cols):,}, among them {write_list(self.x_cols[:10])}"
        facts: dict[str, Any] = {
            "Outcome variable": self.y_col,
            "Outcome unit": "days" if time_kind(self._data[self.y_col]) else None,
            "Treatment variable": self.d_cols[0],
            "Arms, the control first": self.arms,
            "Intermediate variable": f"{self.s_col} (continuous)" if self.s_continuous else self.s_col,
            "Levels, the lowest first": self.s_levels,
            "Defined in one arm": None if self.s_arm is None else ("control", "treatment")[self.s_arm],
            "Covariates": covariates,
            "Left out of the covariates, as empty or never repeated": list(self._left_out) or None,
            "Adjusted for, as sites that treat at different rates": list(self._sample.added_sites) or None,
            "Cluster variable(s)": self.cluster_cols,
            "Sampling weights": self.weights_col,
            "Survey design": self._sample.survey_words() or None,
            "Known propensity": self.propensity_col,
            "Event codes": self.event_col,
            "Landmark": None if self.landmark is None else f"{self.landmark:g}",
            "Attrition": self.attrition,
            "Refusals of the table overruled by accept": list(self.accepted) or None,
            "Empty rows skipped": self._n_empty or None,
            "No. Observations": self.n_obs,
        }
        written = {label: write_list(value) if isinstance(value, list) else value for label, value in facts.items()}
        return [f"{label}: {value}" for label, value in written.items() if value is not None]

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the table. To change the data, build a new object."""
        return self._sample.table.copy()

    @property
    def all_variables(self) -> pd.Index:
        """The names of all columns."""
        return self._sample.table.columns

    @property
    def n_obs(self) -> int:
        """The number of rows."""
        return len(self._data)

    @property
    def n_coefs(self) -> int:
        """The number of treatments, which is 1."""
        return 1

    @property
    def y_col(self) -> Hashable:
        """The outcome's name."""
        return self._sample.names.y

    @property
    def d_cols(self) -> list[Hashable]:
        """The treatment's name, in a list as in DoubleML."""
        return [self._sample.names.z]

    @property
    def s_col(self) -> Hashable:
        """The intermediate variable's name."""
        return self._sample.names.s

    @property
    def x_cols(self) -> list[Hashable]:
        """The covariates' names."""
        return list(self._sample.x.columns)

    @property
    def cluster_cols(self) -> list[Hashable] | None:
        """The cluster variables' names."""
        return list(self._cluster_cols) or None

    @property
    def weights_col(self) -> Hashable | None:
        """The name of the sampling weights."""
        return self._weights_col

    @property
    def survey_strata_col(self) -> Hashable | None:
        """The name of a survey's strata."""
        survey = self._sample.survey
        return survey.name if isinstance(survey, SurveyStrata) else None

    @property
    def replicate_cols(self) -> list[Hashable] | None:
        """The names of the replicate weights."""
        survey = self._sample.survey
        return list(survey.names) if isinstance(survey, Replicates) else None

    @property
    def replicate_scale(self) -> Array | None:
        """The scale of each replicate."""
        survey = self._sample.survey
        return survey.scale.copy() if isinstance(survey, Replicates) else None

    @property
    def propensity_col(self) -> Hashable | None:
        """The name of the known propensity."""
        return self._propensity_col

    @property
    def event_col(self) -> Hashable | None:
        """The name of the event codes."""
        return self._sample.names.event

    @property
    def attrition(self) -> str | None:
        """What is assumed of missing values of S and the outcome."""
        return "at_random" if self._sample.attrition else None

    @property
    def s_levels(self) -> list[Hashable] | None:
        """The listed values of S."""
        return list(self._sample.names.s_levels or ()) or None

    @property
    def arms(self) -> list[Hashable] | None:
        """The listed values of Z."""
        return list(self._sample.names.arms or ()) or None

    @property
    def s_arm(self) -> int | None:
        """The arm in which S exists, if it does in one only."""
        return self._sample.names.s_arm

    @property
    def landmark(self) -> float | None:
        """The time at which S is read."""
        return self._sample.names.landmark

    @property
    def s_continuous(self) -> bool:
        """Whether S is any number."""
        return self._sample.names.s_continuous

    @property
    def accepted(self) -> tuple[str, ...]:
        """The codes of the refusals that were overruled."""
        return self._sample.accepted

    @property
    def x(self) -> Array:
        """The covariates: of a table that stays on its cluster, as a Dask array."""
        return self._sample.storage.array()

    @property
    def y(self) -> Array:
        """The outcome, with NaN where it or S is missing."""
        return self._sample.y + (self.landmark or 0.0)

    @property
    def d(self) -> Array:
        """The treatment, as 0 and 1, or as positions in ``arms``, with NaN where a row of weight 0 lacks it."""
        z = self._sample.z
        return z.astype(int) if self._without_arm is None else np.where(self._without_arm, np.nan, z)

    @property
    def s(self) -> Array:
        """The intermediate variable, as 0 and 1 or as positions in ``s_levels``, with NaN where it is missing."""
        if self.s_continuous:
            return np.where(self._sample.rows(), self._sample.intermediate, np.nan)
        s = np.where(self._sample.names.has_s(self._sample.z), self._sample.s, -1)
        return np.where(s < 0, np.nan, s) if (s < 0).any() else s.astype(int)

    @property
    def binary_outcome(self) -> bool:
        """Whether every observed outcome is 0 or 1."""
        return self._sample.is_binary()

    @property
    def is_cluster_data(self) -> bool:
        """Whether the rows are clustered."""
        return bool(self._cluster_cols)

    @property
    def n_cluster_vars(self) -> int:
        """The number of cluster variables in use. Of two nested ones, only the coarser is."""
        return len(self._sample.clusters) if self.is_cluster_data else 0

    @property
    def cluster_vars(self) -> Array | None:
        """The labels of the cluster variables in use, one column each."""
        if not self.is_cluster_data:
            return None
        labels = {name: self._sample.cluster_labels(name).array for name in self._sample.clusters}
        return pd.DataFrame(labels).to_numpy(copy=True)


class _Reading(NamedTuple):
    sample: Sample
    #: Marks the rows of weight 0 that lack the treatment.
    without_arm: Array
    #: All recorded outcomes, also those that the sample does not use for want of S.
    y: Array
    covariates: CovariateReader


def _read_columns(
    table: Table, roles: Roles, names: Names, attrition: bool, accepted: Accepted, replicate_scale: Array | None = None
) -> _Reading:
    """Read each column that has a role."""
    frame = table.held if isinstance(table, PartitionedTable) else table
    weights = read_weights(frame[roles.others["weights_col"]]) if "weights_col" in roles.others else None
    entered = counted = np.ones(len(frame), dtype=bool) if weights is None else weights > 0
    entry_weights = None
    if names.landmark is not None:
        entry_weights = np.ones(len(frame)) if weights is None else weights
        counted = survival.reaching_landmark(frame[names.y], names.landmark, entered)
        weights = entry_weights * counted / np.mean(entry_weights * counted)
    z = discrete.read_treatment(frame[names.z], names, entered)
    y, infinite = read_outcome(frame[names.y], counted)
    s = _read_intermediate(frame, names, attrition, z, y, counted)
    event = None
    if names.event is not None:
        event = survival.read_events(frame[names.event], counted)
        y[event < 0] = np.nan
    survey, clusters = _read_units(frame, roles, counted, entered, accepted, replicate_scale)
    labels = [*roles.clusters, *_strata_column(roles)]
    reader = CovariateReader(counted, list(clusters.values()), accepted, not roles.default_covariates, labels)
    if isinstance(table, PartitionedTable):
        # The workers get a covariate's values as they are stored, so it must be readable in every row.
        reader.counted = np.ones(len(frame), dtype=bool)
        x = PartitionedCovariates.read(table, roles.covariates, reader.read, reader.passes)
    else:
        reader.codes = {}
        x = read_covariates(table, roles.covariates, reader.read)
    sample = Sample.of(
        y,
        s,
        weights,
        x=x,
        z=np.maximum(z, 0),
        clusters=clusters,
        survey=survey,
        names=names,
        table=table,
        attrition=attrition,
        event=event,
        infinite=infinite,
        entry_weights=entry_weights,
        gap_advice=dropout.GAP_ADVICE,
        accepted=accepted,
        has_default_covariates=roles.default_covariates,
    )
    return _Reading(sample, z < 0, y, reader)


def _strata_column(roles: Roles) -> list[Hashable]:
    """Return the name of a survey's strata in a list, which is empty without them."""
    return [roles.others["survey_strata_col"]] if "survey_strata_col" in roles.others else []


def _read_units(
    frame: pd.DataFrame, roles: Roles, counted: Array, entered: Array, accepted: Accepted, scale: Array | None
) -> tuple[SurveyStrata | Replicates | None, dict[Hashable, Array]]:
    """Return any survey's design, and the clusters. The survey is of all who ``entered``, also before a landmark."""
    if scale is not None:
        columns = [frame[name] for name in roles.replicates]
        return read_replicates(columns, frame[roles.others["weights_col"]], scale, entered)
    columns = [frame[name] for name in roles.clusters]
    if "survey_strata_col" in roles.others:
        return read_strata(frame[roles.others["survey_strata_col"]], columns, entered, accepted)
    return None, read_clusters(columns, counted, accepted)


def _read_intermediate(frame: pd.DataFrame, names: Names, attrition: bool, z: Array, y: Array, counted: Array) -> Array:
    """Return each row's level of S as a position, with -1 where it is missing."""
    if names.s_continuous:
        return np.zeros(len(frame), dtype=np.int8)
    s = discrete.read_intermediate(frame[names.s], names, z, counted)
    if not attrition:
        if names.event is not None:
            survival.refuse_early_blanks(names, s, y, counted & names.has_s(z))
        dropout.require_complete_s(frame, names, z, s, counted)
    return s


def _with_checked_cells(sample: Sample) -> Sample:
    """Refuse a sample from which no effect can be estimated."""
    names = sample.names
    discrete.require_arms(sample)
    if names.s_continuous:
        sample = continuous.with_continuous_s(sample, sample.table[names.s])
    else:
        dropout.require_s_in_every_arm(sample)
        discrete.require_levels(sample)
        if names.event is not None:
            sample = survival.with_checked_times(sample)
        discrete.require_outcome_above_lowest_level(sample)
    return sample


def _refuse_misleading_table(sample: Sample, roles: Roles, y: Array, spot: SpotCheck) -> None:
    """Refuse a table that can be read, but would give a wrong number. ``y`` holds all recorded outcomes."""
    event = sample.event
    if "weights_col" in roles.others:
        outcomes = [sample.y] if event is None else [sample.y, event]
        refuse_counts(sample, roles.others["weights_col"], roles.beside_covariates, outcomes)
    if roles.default_covariates:
        events = [] if event is None else survival.event_indicators(sample)
        refuse_copies(sample, spot, [*dropout.dropout_indicators(sample), *events])
        refuse_row_numbers(sample, spot)
    if event is None:
        refuse_repeated_people(sample, spot, roles.beside_covariates, ONE_ROW_A_PERSON)
        require_measured(sample, rows_with_outcome(sample))
    else:
        refuse_repeated_people(
            sample, spot, roles.beside_covariates, f"{ONE_ROW_A_PERSON} {follow_up.ONE_SPAN_A_PERSON}"
        )
        follow_up.refuse_start_stop_rows(sample)
        event_codes.refuse_other_conventions(sample)
        # The end of a study censors many rows at one time, which may be long after any event.
        require_measured(sample, rows_with_outcome(sample) & (event > 0))
        follow_up.refuse_immortal_time(sample, y)
