"""The visits of a study: their order, their labels, and the words for them."""

from collections.abc import Hashable, Iterable, Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._stored import Stored
from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.text import count, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import word
from doubleml_pce.data.times import parsed_days
from doubleml_pce.data.values import Labels, as_recorded, label, parsed_numbers


@dataclass(frozen=True)
class Schedule(Stored):
    """The user's labels of the visits, in order. The code numbers them from 1, and calls the baseline 0."""

    column: Hashable
    labels: tuple[Hashable, ...]

    def __len__(self) -> int:
        return len(self.labels)

    def label(self, visit: int) -> Hashable:
        """Return the user's label of a visit."""
        return self.labels[visit - 1]

    def name(self, visit: int) -> str:
        """Name a visit, or the baseline, in a sentence."""
        return name_of(self.label(visit)) if visit else "the baseline"

    def number(self, wanted: object, argument: str) -> int:
        """Return the number of the visit that an argument names."""
        position = position_among(self.labels, wanted)
        if position is None:
            raise unknown_visit(wanted, argument, self.labels)
        return position + 1

    def numbers(self, wanted: object, argument: str) -> list[int]:
        """Return, in their order, the numbers of the one or several visits that an argument names."""
        listed = list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str | bytes) else [wanted]
        numbers = sorted(self.number(each, argument) for each in listed)
        if not numbers or len(set(numbers)) < len(numbers):
            raise RefusalError(
                f"{argument} must name at least one visit, and each only once, but is {listed}. The visits are "
                f"{listing(self.labels)}.",
                "bad_argument",
            )
        return numbers


def written(visit: object) -> str:
    """Write a visit's label. A date has no time of day unless it was given one."""
    if isinstance(visit, float):
        return f"{visit:.12g}"
    return str(visit).removesuffix(" 00:00:00")


def name_of(visit: object) -> str:
    """Return words such as "visit 3"."""
    return written(visit) if word(visit).startswith("visit") else f"visit {written(visit)}"


def listing(visits: Iterable[Hashable]) -> str:
    """List some visits' labels."""
    return ", ".join(map(written, visits))


def position_among(visits: Iterable[Hashable], wanted: object) -> int | None:
    """Find a visit by its label or, failing that, by how it is written in any letter case."""
    listed = list(visits)
    if not pd.api.types.is_hashable(wanted) or wanted is pd.NA:
        return None
    if wanted in listed:
        return listed.index(wanted)
    words = [word(written(visit)) for visit in listed]
    return words.index(word(written(wanted))) if word(written(wanted)) in words else None


def unknown_visit(wanted: object, argument: str, known: Iterable[Hashable]) -> RefusalError:
    """Return the refusal of a visit that is not among the known ones."""
    return RefusalError(
        f"{argument} names {name_of(wanted)}, but the visits to choose from are {listing(known)}. Those are the ones "
        "with records and, for results, the ones that visits= has left in.",
        "unknown_visit",
    )


def read_visits(column: pd.Series, visit_order: Any) -> tuple[Array, list[Hashable]]:
    """Return each row's position in the order of the visits, or -1 where it is blank, and the labels in that order."""
    found = Labels.of(column)
    if visit_order is not None:
        listed = _checked_order(visit_order)
        return found.by_row(_listed_positions(column, found, listed), -1).astype(int), listed
    values = found.values
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        categories = list(map(label, column.cat.categories))
        times = np.array([categories.index(value) for value in values])
    elif not np.isnan(times := as_recorded(parsed_numbers(values))).any() and column.dtype.kind not in "Mm":
        values = [int(time) for time in times] if np.all(np.isfinite(times) & (times % 1 == 0)) else times.tolist()
    elif np.isnan(times := parsed_days(values)).any():
        raise RefusalError(
            f"{column.name!r} names the visits by {len(values):,} labels that have no order, such as {show(values)}. "
            "List them from the first to the last in visit_order.",
            "visit_order",
            [column.name],
        )
    _, first, positions = np.unique(times, return_index=True, return_inverse=True)
    return found.by_row(positions, -1).astype(int), [values[position] for position in first]


def _checked_order(given: Any) -> list[Hashable]:
    if not pd.api.types.is_list_like(given) or isinstance(given, Set | Mapping | pd.DataFrame):
        raise WrongTypeError(f"visit_order must be a list of the visits, from the first to the last, but is {given!r}.")
    listed = [value.item() if isinstance(value, np.number | np.str_) else value for value in given]
    if len({word(written(value)) for value in listed}) < len(listed):
        raise RefusalError(f"visit_order must list each visit once, but is {listed}.", "bad_argument")
    return listed


def _listed_positions(column: pd.Series, found: Labels, listed: list[Hashable]) -> list[int | None]:
    positions = [position_among(listed, value) for value in found.values]
    unlisted = [value for value, position in zip(found.values, positions, strict=True) if position is None]
    if unlisted:
        n_rows = int(found.by_row([position is None for position in positions], False).sum())
        raise RefusalError(
            f"{column.name!r} is {show(unlisted)} in {count(n_rows, 'row')}, which visit_order does not list. List "
            "every visit, or leave out the rows of those that were not scheduled.",
            "visit_order",
            [column.name],
        )
    return positions
