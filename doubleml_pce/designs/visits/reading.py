"""Read a long table, with one row for each person and visit, as a sample of people and a panel of their records."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.limits import Limit
from doubleml_pce.core.notes import Note
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import Accepted, Spellings
from doubleml_pce.data.binary import read_incomplete_binary
from doubleml_pce.data.covariates import CovariateReader, read_covariates
from doubleml_pce.data.missing_codes import refuse_codes
from doubleml_pce.data.outcome import read_outcome
from doubleml_pce.data.sample import Names, Sample
from doubleml_pce.data.sampling import read_clusters, read_weights
from doubleml_pce.data.table import Roles
from doubleml_pce.data.values import read_counted, require_usable_scale
from doubleml_pce.designs.discrete.reading import read_treatment, require_arms
from doubleml_pce.designs.visits.panel import Panel
from doubleml_pce.designs.visits.people import People, PersonalValues, some_people
from doubleml_pce.designs.visits.schedule import Schedule, name_of, position_among, read_visits

#: If the median visit has records of under this part of the people, the visits are times and not a schedule.
_SCHEDULED = 0.1


class Settings(NamedTuple):
    """The arguments of the data class, other than those in ``Roles`` and ``Names``."""

    history_cols: list[Hashable]
    visit_order: Any
    s_visit: Any
    s_absorbing: int | None
    attrition: bool
    accepted: Accepted


class LongTable(NamedTuple):
    """What a long table holds."""

    #: One row a person, sorted by id, still without Y and S.
    sample: Sample
    panel: Panel
    #: The covariates that no learner could use.
    left_out: list[Hashable]
    notes: list[Note]


@dataclass(frozen=True, eq=False)
class _Rows:
    """The rows of the long table, with the person and the visit of each."""

    frame: pd.DataFrame
    people: People
    visit_col: Hashable
    #: Each row's position in ``labels``, or -1.
    visit: Array
    labels: list[Hashable]


def check_s_absorbing(given: object) -> int | None:
    """Return the value of S that is final, if there is one."""
    if given is None:
        return None
    if not isinstance(given, int | np.integer | np.bool_) or given not in (0, 1):
        raise RefusalError(
            f"s_absorbing must be the value of S that is final, 0 or 1, or else None, but is {given!r}.", "bad_argument"
        )
    return int(given)


def read_long_table(frame: pd.DataFrame, roles: Roles, names: Names, settings: Settings) -> LongTable:
    """Read and check each column that has a role."""
    visit_col = roles.variables["visit_col"]
    people = People.of(frame[roles.variables["id_col"]])
    rows = _Rows(frame, people, visit_col, *read_visits(frame[visit_col], settings.visit_order))
    _refuse_duplicates(rows)
    personal = PersonalValues(people, rows.visit)
    table = _columns_of_the_design(rows, personal, roles, names)
    weights = read_weights(table[roles.others["weights_col"]]) if "weights_col" in roles.others else None
    counted = np.ones(len(people), dtype=bool) if weights is None else weights > 0
    z = np.maximum(read_treatment(table[names.z], names, counted), 0)

    history = CovariateReader(counted[people.of_row], [people.of_row], settings.accepted)
    panel, first_visit = _read_panel(rows, names, settings, history, names.has_s(z) & counted)
    table = _with_other_columns(table, rows, personal, roles, first_visit)
    clusters = read_clusters([table[name] for name in roles.clusters], counted, settings.accepted)
    are_listed = not roles.default_covariates
    covariates = CovariateReader(counted, list(clusters.values()), settings.accepted, are_listed, roles.clusters)
    sample = Sample.of(
        np.full(len(people), np.nan),
        np.full(len(people), -1, dtype=np.int8),
        weights,
        x=read_covariates(table, roles.covariates, covariates.read),
        z=z,
        clusters=clusters,
        names=names,
        table=table,
        attrition=settings.attrition,
        accepted=settings.accepted,
        has_default_covariates=roles.default_covariates,
    )
    require_arms(sample)
    return LongTable(sample, panel, covariates.left_out, [*covariates.warnings, *history.warnings])


def _refuse_duplicates(rows: _Rows) -> None:
    places = pd.Series(rows.people.of_row * (len(rows.labels) + 1) + rows.visit + 1)
    repeated = places.duplicated().to_numpy() & (rows.visit >= 0)
    if repeated.any():
        id_col = rows.people.ids.name
        example = repeated & (rows.people.of_row == rows.people.of_row[repeated].min())
        raise RefusalError(
            f"The table has {count(int(repeated.sum()), 'duplicate row')} for a person and a visit. That concerns "
            f"{rows.people.described(repeated)} at {name_of(rows.labels[rows.visit[example].min()])}. Keep one row for "
            f"each {id_col!r} and {rows.visit_col!r}. If ids are numbered anew at each site, join the site to them.",
            "duplicate_visit",
            [id_col, rows.visit_col],
        )


# What belongs to a person.


def _columns_of_the_design(rows: _Rows, personal: PersonalValues, roles: Roles, names: Names) -> pd.DataFrame:
    """Return each person's arm, weight, probability of treatment and clusters."""
    columns = {}
    for name in [names.z, *roles.others.values(), *roles.clusters]:
        columns[name], _, differs = personal.read(rows.frame[name])
        if differs.any():
            remedy = "Give each person one value, which may be blank in some of their rows."
            if name == names.z:
                remedy = "It must be the arm to which a person was assigned. What they then took belongs in s_col."
            raise RefusalError(
                f"{name!r} varies between the rows of {rows.people.described(differs)}. {remedy}",
                "varies_by_visit",
                [name],
            )
    return pd.DataFrame(columns)


def _with_other_columns(
    table: pd.DataFrame, rows: _Rows, personal: PersonalValues, roles: Roles, first_visit: int
) -> pd.DataFrame:
    """Add the covariates, and those spare columns that have one value a person, which later analyses may name."""
    covariates = set(roles.covariates)
    taken = {*roles.variables.values(), *table.columns}
    columns = dict(table.items())
    for name, column in rows.frame.items():
        if name in covariates:
            columns[name] = _baseline_covariate(column, rows, personal, first_visit)
        elif name not in taken:
            # A spare column of an unusable type concerns nobody.
            with suppress(RefusalError):
                values, _, differs = personal.read(column)
                if not differs.any():
                    columns[name] = values
    return pd.DataFrame(columns)


def _baseline_covariate(column: pd.Series, rows: _Rows, personal: PersonalValues, first_visit: int) -> pd.Series:
    values, is_filled, differs = personal.read(column)
    if differs.any():
        found = f"varies between the rows of {rows.people.described(differs)}"
    elif is_filled.any() and not is_filled[rows.visit <= first_visit].any():
        first = name_of(rows.labels[first_visit])
        found = f"is blank for everyone at {first}, and appears later for {rows.people.described(is_filled)}"
    else:
        return values
    raise RefusalError(
        f"The covariate {column.name!r} {found}. Covariates must be measured before treatment. If it was measured at "
        "the visits, list it in history_cols, or else list the baseline covariates in x_cols without it.",
        "varies_by_visit",
        [column.name],
    )


# What belongs to a visit.


def _read_panel(
    rows: _Rows, names: Names, settings: Settings, history: CovariateReader, has_s: Array
) -> tuple[Panel, int]:
    """Return the records by visit, and the position among the labels of the first visit that has any."""
    people = rows.people
    counted = history.counted
    s = _read_s(rows.frame[names.s], has_s[people.of_row])
    shows = [people.having(s == value) for value in (0, 1)]
    is_by_visit = settings.s_absorbing is not None or bool((shows[0] & shows[1]).any())
    s_of_person = np.select(shows, [0, 1], -1).astype(np.int8)
    y = _read_y(rows, names, (s if is_by_visit else s_of_person[people.of_row]) == 0, counted, settings.accepted)
    measurements = read_covariates(rows.frame, settings.history_cols, history.read)
    numeric = [name for name, column in measurements.items() if column.dtype.kind in "biu"]
    measurements = measurements.astype(dict.fromkeys(numeric, float))

    has_values = ~np.isnan(y) | measurements.notna().to_numpy(dtype=bool).any(axis=1)
    has_record = counted & (has_values | (is_by_visit & (s >= 0)))
    used = _visits_in_use(rows, has_record, settings.s_visit)
    schedule = Schedule(rows.visit_col, tuple(rows.labels[position] for position in used))
    # The row of each visit and person, or -1. That picks the missing value that is appended to each column.
    places = np.full((len(used) + 1, len(people)), -1)
    places[np.searchsorted(used, rows.visit[has_record]) + 1, people.of_row[has_record]] = np.flatnonzero(has_record)
    s_by_visit = np.append(s if is_by_visit else np.full(len(s), -1), -1).astype(np.int8)[places]
    if settings.s_absorbing is not None:
        s_by_visit = _carried_forward(s_by_visit, settings.s_absorbing, names, people)
    _require_both_values(shows, names)
    panel = Panel(
        names,
        schedule,
        np.append(y, np.nan)[places],
        s_by_visit,
        None if is_by_visit else s_of_person,
        tuple(measurements.reindex(of_visit).reset_index(drop=True) for of_visit in places),
        settings.s_absorbing,
        None if settings.s_visit is None else schedule.number(settings.s_visit, "s_visit"),
    )
    return panel, int(used[0])


def _read_s(column: pd.Series, has_s: Array) -> Array:
    """Return S by row, with -1 where it is missing or is not to be read."""
    s = read_counted(partial(read_incomplete_binary, alternatives=_no_levels), column, has_s)
    return np.where(has_s, s, -1)


def _no_levels(column: pd.Series, groups: list[Spellings]) -> str:
    return "s_levels is not offered with visits." if len(groups) > 2 else ""


def _require_both_values(shows: list[Array], names: Names) -> None:
    n_people = [int(marked.sum()) for marked in shows]
    if all(n_people):
        return
    found = f"it is {int(np.argmax(n_people))} for all {max(n_people):,} people who have it"
    raise RefusalError(
        f"{names.s!r} never varies: {found if any(n_people) else 'it is blank in every row'}, so there are no strata. "
        "Check s_col. If a blank stands for the other value, fill that in where it is known.",
        "constant",
        [names.s],
    )


def _read_y(rows: _Rows, names: Names, has_zero_s: Array, counted: Array, accepted: Accepted) -> Array:
    """Return the outcome by row. Where S is 0 it may be undefined, so that anything may stand in for it there."""
    y, infinite = read_outcome(rows.frame[names.y], counted)
    y[~counted] = np.nan
    infinite &= counted & ~has_zero_s
    if infinite.any():
        raise RefusalError(
            f"{names.y!r} is infinite in {count(int(infinite.sum()), 'row')} of {rows.people.described(infinite)}. The "
            "logarithm of 0 is not a missed visit: use a transformation such as np.arcsinh.",
            "infinite",
            [names.y],
        )
    seen = ~np.isnan(y)
    if not seen.any():
        found = f"{names.y!r} is missing in all {count(int(counted.sum()), 'row')} that count"
        raise RefusalError(f"{found}. Check the file or the merge that it came from.", "missing_values", [names.y])
    fillers = y[seen & has_zero_s]
    measured = seen & ~has_zero_s if (fillers == fillers[:1]).all() else seen
    require_usable_scale(names.y, y[measured])
    refuse_codes(rows.frame, names.y, y, measured, [], accepted)
    return y


def _visits_in_use(rows: _Rows, has_record: Array, s_visit: Any) -> Array:
    """Return the positions among the labels of the visits that have records, or at which S was read."""
    unplaced = has_record & (rows.visit < 0)
    if unplaced.any():
        raise RefusalError(
            f"{rows.visit_col!r} is missing in {count(int(unplaced.sum()), 'row')} with measurements, of "
            f"{rows.people.described(unplaced)}. Fill it in. Only a row without any may lack it.",
            "missing_values",
            [rows.visit_col],
        )
    n_records = np.bincount(rows.visit[has_record], minlength=len(rows.labels))
    is_used = n_records > 0
    typical = float(np.median(n_records[is_used]))
    if typical < _SCHEDULED * len(rows.people):
        raise RefusalError(
            f"{rows.visit_col!r} has {int(is_used.sum()):,} values, and the median one has records of only "
            f"{typical:,.0f} of the {len(rows.people):,} people. It must name the scheduled visit, and not the day on "
            "which a person came. Assign each row to its visit.",
            "not_scheduled",
            [rows.visit_col],
        )
    Limit.VISITS.require(int(is_used.sum()), repr(rows.visit_col))
    if s_visit is not None and (position := position_among(rows.labels, s_visit)) is not None:
        is_used[position] = True
    return np.flatnonzero(is_used)


def _carried_forward(s: Array, absorbing: int, names: Names, people: People) -> Array:
    is_final = np.logical_or.accumulate(s == absorbing)
    returns = (is_final & (s == 1 - absorbing)).any(axis=0)
    if returns.any():
        raise RefusalError(
            f"s_absorbing={absorbing} says that this value of {names.s!r} is final, but it is {1 - absorbing} at a "
            f"later visit for {some_people(returns, people.ids)}. Correct those rows, or leave s_absorbing out.",
            "not_absorbing",
            [names.s],
        )
    return np.where(is_final, absorbing, s).astype(np.int8)
