"""Find the people in a long table, and the values that belong to a person and not to a visit."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice import WORDS, assignment, column_code, word
from doubleml_pce.data.values import Labels


def some_people(marked: Array, ids: pd.Index) -> str:
    """Count the marked people, and give the id of one."""
    number = int(marked.sum())
    return f"{number:,} {'person' if number == 1 else 'people'}, such as {ids.name}={show(ids[marked][:1].tolist())}"


@dataclass(frozen=True, eq=False)
class People:
    """Whose each row of a long table is."""

    #: Their sorted ids.
    ids: pd.Index
    #: Each row's position in ``ids``.
    of_row: Array

    @classmethod
    def of(cls, column: pd.Series) -> "People":
        """Read the column of ids."""
        labels = Labels.of(column)
        if n_blank := int((labels.codes < 0).sum()):
            raise RefusalError(
                f"{column.name!r} is missing in {count(n_blank, 'row')}, which then belong to nobody. Fill it in. If "
                f"each id stands only in a person's first row: {assignment(column.name, _filled_down(column.name))}.",
                "missing_values",
                [column.name],
            )
        ids = pd.Index(labels.values, name=column.name, tupleize_cols=False)
        if not pd.api.types.is_numeric_dtype(ids):
            _refuse_several_spellings(column, labels)
        order = (ids.map(str) if ids.inferred_type.startswith("mixed") else ids).argsort()
        return cls(ids[order], np.argsort(order)[labels.codes])

    def __len__(self) -> int:
        return len(self.ids)

    def having(self, rows: Array) -> Array:
        """Mark the people who have any of the marked rows."""
        return np.bincount(self.of_row[rows], minlength=len(self)) > 0

    def described(self, rows: Array) -> str:
        """Count the people who have any of the marked rows, and give the id of one."""
        return some_people(self.having(rows), self.ids)


def _filled_down(name: Hashable) -> str:
    return f"{column_code(name)}.replace(r'^\\s*$', None, regex=True).ffill()"


def _refuse_several_spellings(column: pd.Series, labels: Labels) -> None:
    """Refuse ids that differ only by their letter case, or as 1 and "1" do. They may or may not be one person."""
    words = pd.Series([word(value) for value in labels.values], dtype=object)
    alike = words.duplicated(keep=False).to_numpy()
    if not alike.any():
        return
    name = column.name
    example = [labels.values[position] for position in np.flatnonzero(words == words[alike].iloc[0])]
    text = f"{column_code(name)}.astype(str).str.strip()"
    raise RefusalError(
        f"{name!r} has ids that differ only by their spelling, such as {show(example)}, in "
        f"{count(int(labels.by_row(alike, False).sum()), 'row')}. If they are the same person: "
        f"{assignment(name, f'{text}.str.lower()')}. If not, number the people: "
        f"{assignment(name, f'pd.factorize({column_code(name)}, sort=False)[0]')}.",
        "id_spelling",
        [name],
    )


class PersonalValues:
    """Picks each person's value of a column: the one in their earliest row that has any."""

    def __init__(self, people: People, visit_of_row: Array) -> None:
        self.people = people
        self._in_order = np.lexsort([visit_of_row, people.of_row])
        self._first_rows = self._first_of_each(self._in_order)

    def _first_of_each(self, rows: Array) -> Array:
        return rows[np.diff(self.people.of_row[rows], prepend=-1) > 0]

    def read(self, column: pd.Series) -> tuple[pd.Series, Array, Array]:
        """Return the value of each person, a mark of the rows that have a value, and one of those with another."""
        codes = _comparable(column)
        is_filled = codes >= 0
        with_value = self._first_of_each(self._in_order[is_filled[self._in_order]])
        chosen = self._first_rows.copy()
        chosen[self.people.of_row[with_value]] = with_value
        differs = is_filled & (codes != codes[chosen][self.people.of_row])
        return column.take(chosen).set_axis(self.people.ids), is_filled, differs


def _comparable(column: pd.Series) -> Array:
    """Number a column's values, with -1 for a blank. Spellings of one value get one number."""
    labels = Labels.of(column)
    if pd.api.types.is_numeric_dtype(column):
        return labels.codes
    words = pd.Series([WORDS.get(word(value), word(value)) for value in labels.values], dtype=object)
    return labels.by_row(pd.factorize(words)[0], -1)
