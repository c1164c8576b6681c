"""Read a treatment and an intermediate variable that are binary, or have the values of ``arms`` or ``s_levels``."""

from collections.abc import Hashable, Mapping, Set
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.text import count, literal, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import Spellings, filling, is_unknown, recoding, stored_values, word
from doubleml_pce.data.binary import read_incomplete_binary, require_complete
from doubleml_pce.data.outcome import refuse_gaps
from doubleml_pce.data.sample import Names, Sample
from doubleml_pce.data.values import Labels, label, read_counted

Listed = tuple[Hashable, ...] | None

#: Keys such as ``ml_g12`` have one digit for each.
_MOST_VALUES = 10
_ORDERS = {"arms": "with the control first", "s_levels": "from lowest to highest"}
#: A value in this part of the rows may be an arm or a level, even if it looks like a code for "unknown".
_COMMON = 0.15


def check_list(given: Any, argument: str) -> Listed:
    """Return the listed values as plain Python ones."""
    if given is None:
        return None
    if not pd.api.types.is_list_like(given) or isinstance(given, Set | Mapping | pd.DataFrame):
        order = _ORDERS[argument]
        raise WrongTypeError(f"{argument} must be a list of the column's values, {order}, but is {given!r}.")
    values = tuple(value.item() if isinstance(value, np.generic) else value for value in given)
    plain = all(not pd.api.types.is_list_like(value) and not pd.isna(value) for value in values)
    distinct = plain and len(set(values)) == len({str(label(value)) for value in values}) == len(values)
    if not (distinct and 2 <= len(values) <= _MOST_VALUES):
        merge = " Merge some of them." if len(values) > _MOST_VALUES else ""
        raise RefusalError(
            f"{argument} must list 2 to {_MOST_VALUES} distinct values, none missing, but has {len(values)}: "
            f"{show(values)}.{merge}",
            "bad_argument",
        )
    return values


def check_s_arm(s_arm: object) -> int | None:
    """Return the arm in which S exists, if it does in one only."""
    if s_arm is None:
        return None
    if not isinstance(s_arm, int | np.integer) or s_arm not in (0, 1):
        raise RefusalError(
            f"s_arm must be 1 if S exists under treatment only, or 0 if under control only, but is {s_arm!r}. It is "
            "not a value of the treatment's column.",
            "bad_argument",
        )
    return int(s_arm)


def read_treatment(column: pd.Series, names: Names, counted: Array) -> Array:
    """Return each row's arm as a position, with -1 where a row of weight 0 lacks it."""
    z = _read_positions(column, names.arms, "arms", counted)
    require_complete(column[counted], z[counted], names.arm(0))
    return z


def read_intermediate(column: pd.Series, names: Names, z: Array, counted: Array) -> Array:
    """Return each row's level of S as a position, with -1 where it is missing."""
    has_s = names.has_s(z)
    s = _read_positions(column, names.s_levels, "s_levels", counted & has_s)
    s[~has_s] = names.placeholder
    return s


def _read_positions(column: pd.Series, listed: Listed, argument: str, counted: Array) -> Array:
    if listed:
        return read_counted(partial(_read_listed, listed, argument), column, counted)
    return read_counted(partial(read_incomplete_binary, alternatives=partial(_listing, argument)), column, counted)


def _read_listed(listed: tuple[Hashable, ...], argument: str, column: pd.Series) -> Array:
    """Return each row's position in the list, and -1 where it is missing."""
    labels = Labels.of(column)
    known = {label(value): position for position, value in enumerate(listed)}
    known = _in_single_precision(known) | known
    by_word = {word(value): position for position, value in enumerate(listed)}
    if len(by_word) == len(listed):
        # Listing "Drug" and "drug" side by side would make two arms of one.
        known = {value: by_word[word(value)] for value in labels.values if word(value) in by_word} | known
    unlisted = [value for value in labels.values if value not in known]
    if unlisted:
        n_rows = int(labels.by_row([value not in known for value in labels.values], False).sum())
        raise RefusalError(
            f"{column.name!r} is {show(unlisted)} in {count(n_rows, 'row')}, which {argument}={literal(list(listed))} "
            "does not list. List every value as it is stored, or recode the column.",
            "not_listed",
            [column.name],
        )
    return labels.by_row([known[value] for value in labels.values], -1).astype(np.int8)


def _in_single_precision(positions: dict[Hashable, int]) -> dict[Hashable, int]:
    """Return the positions of the listed decimals as Stata and Parquet files often hold them: 0.3 as 0.30000001."""
    decimals = [value for value in positions if isinstance(value, float)]
    with np.errstate(over="ignore"):
        return {float(np.float32(value)): positions[value] for value in decimals}


def _listing(argument: str, column: pd.Series, groups: list[Spellings]) -> str:
    """Show how to pass a column's values as ``arms`` or ``s_levels``. Their order is the user's to give."""
    order = _ORDERS[argument]
    values = [group[0] for group in groups]
    if len(groups) == 2:
        return f"Or list them {order}: {argument}={literal(values)} or {argument}={literal(values[::-1])}."
    if len(groups) <= 2 * _MOST_VALUES:
        # Arms may be coded -1, 0, 1, and the lowest level may be called "none" or "-".
        kept = (group for group in groups if not is_unknown(group[0], groups) or column.isin(group).mean() >= _COMMON)
        values = [group[0] for group in kept]
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = [value for value in column.cat.categories if value in values]
    advice = []
    if len(values) > _MOST_VALUES:
        advice.append(
            f"You can group it into at most {_MOST_VALUES} values, and list those {order} as {argument}=[...]."
        )
    elif len(values) > 2:
        kind = "arms" if argument == "arms" else "ordered levels"
        advice.append(f"If they are {kind}, pass {argument}={literal(values)}, rearranged {order}.")
    if argument == "s_levels" and pd.api.types.is_numeric_dtype(column):
        advice.append("If it is a measured amount, such as a marker or a dose, pass s_continuous=True.")
    return " ".join(advice)


def require_arms(sample: Sample) -> None:
    """Require rows in every arm."""
    names = sample.names
    _require_listed(sample, "arms", names.z, names.arms, sample.z)
    for value in (0, 1):
        if not sample.rows(z=1 - value).any():
            raise RefusalError(
                f"{names.z!r} is {value} in all {_counted_rows(sample)} that count, but both arms are needed. Check "
                "d_cols and any filter.",
                "constant",
                [names.z],
            )


def require_levels(sample: Sample) -> None:
    """Require every level of S, and some outcomes where S is above its lowest level."""
    names = sample.names
    _require_listed(sample, "s_levels", names.s, names.s_levels, sample.s)
    for value in (0, 1):
        if not sample.rows(s=1 - value).any():
            raise RefusalError(_constant_s(sample, value), "constant", [names.s])
    if not sample.seen[sample.rows()].any():
        found = f"{names.y!r} is missing in all {_counted_rows(sample)} that count"
        raise RefusalError(f"{found}. Check the file or the merge that it came from.", "missing_values", [names.y])
    above = sample.rows() & (sample.s > 0)
    if not sample.seen[above].any():
        found = f"{names.y!r} is missing in all {count(int(above.sum()), 'row')} with {names.at_least(1)}."
        raise RefusalError(f"{found} {_reversing_advice(sample)}", "reversed_survival", [names.y, names.s])


def require_outcome_above_lowest_level(sample: Sample) -> None:
    """Require the outcome wherever S is above 0. Whether it is needed elsewhere depends on the strata."""
    refuse_gaps(sample, sample.rows() & (sample.s > 0), sample.names.at_least(1))


def _counted_rows(sample: Sample) -> str:
    return count(int(sample.rows().sum()), "row")


def _require_listed(sample: Sample, argument: str, name: Hashable, listed: Listed, codes: Array) -> None:
    absent = [value for position, value in enumerate(listed or ()) if position not in codes[sample.rows()]]
    if absent:
        raise RefusalError(
            f"{argument} lists {show(absent)}, but {name!r} has that in 0 of the {_counted_rows(sample)} that count. "
            f"Leave it out of {argument}, or check any filter.",
            "listed_but_absent",
            [name],
        )


def _constant_s(sample: Sample, value: int) -> str:
    """Return the message for an S that has one value only."""
    names = sample.names
    found = (
        f"{names.s!r} never varies: it is {names.level(value)} in all {count(int(sample.rows(s=value).sum()), 'row')} "
        "that count, so everyone is in one stratum."
    )
    if value == 1 and sample.rows(s=-1).any():
        return f"{found} If a blank means 0, and not unknown: {filling(sample.table[names.s])}."
    return f"{found} Check s_col, or estimate the average effect with DoubleMLIRM."


def _reversing_advice(sample: Sample) -> str:
    names = sample.names
    if names.s_levels:
        return "Under truncation, the level without an outcome must come first in s_levels."
    column = sample.table[names.s]
    with_s = sample.rows() & names.has_s(sample.z)
    reversed_codes = {value: 1 - s for s in (0, 1) for value in stored_values(column, with_s & (sample.s == s))}
    line = recoding(names.s, reversed_codes)
    return f"Under truncation S=1 must mean that the outcome exists; if it means death, recode it: {line}."
