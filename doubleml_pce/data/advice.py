"""Write the remedies that a refusal offers: lines to paste, and the way to overrule it.

A line stands between backticks, and needs only ``df`` and ``pd`` to run. It runs on the user's own table, so it names
values as they are stored there, and it leaves a missing value missing unless it says otherwise.
"""

import re
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any

import pandas as pd

from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.text import literal, show, suggestion
from doubleml_pce.core.types import Array

#: What every message that mentions dropping rows says about it.
DROPPING = "Dropping those rows assumes that they are like the others in treatment, intermediate variable and outcome"
#: The spellings of 0 and 1.
WORDS = {"1": 1, "1.0": 1, "true": 1, "yes": 1, "0": 0, "0.0": 0, "false": 0, "no": 0}
_UNKNOWN = re.compile(
    r"\W*|\.[a-z]|#?n\W?a\W?|nan|null|missing.*|unk(nown)?|unsure|refus.*|declined to.*|dk|do(n.?t| not) know"
    r"|no (answer|data|response)|not (known|sure|stated|recorded|applicable|available|asked)"
    r"|-\d+(\.0)?|(9+[6-9]|77+|88+)(\.0)?"
)

#: The codes of the refusals that rest on a judgement, and so can be overruled.
_JUDGEMENTS = [
    "cluster_spelling",
    "counts",
    "event_codes",
    "immortal_time",
    "missing_code",
    "numbered_within",
    "repeated_rows",
    "sites",
    "start_stop",
]

#: The codes of the refusals that the user has overruled.
Accepted = tuple[str, ...]
#: The ways in which one value is written in a column.
Spellings = list[Hashable]


def check_accept(given: object) -> Accepted:
    """Return the codes that the user overrules."""
    codes = [given] if isinstance(given, str) else [] if given is None else given
    if not isinstance(codes, list | tuple | set) or not all(isinstance(code, str) for code in codes):
        raise WrongTypeError(f'accept must be a list of codes, such as ["missing_code"], but is {given!r}.')
    for code in codes:
        if code not in _JUDGEMENTS:
            message = f"accept names {code!r}, which is not one of the table's refusals that can be overruled."
            raise RefusalError(f"{message} The model takes its own. {suggestion(code, _JUDGEMENTS)}", "bad_argument")
    return tuple(sorted(set(codes)))


def judgement(message: str, code: str, columns: Iterable[Hashable], accepted: Accepted) -> RefusalError:
    """Return a refusal that may be mistaken. It ends with the argument that overrules it."""
    codes = ", ".join(f'"{each}"' for each in (*accepted, code))
    overruling = f"If the table is right as it is, pass accept=[{codes}] to DoubleMLPCEData."
    return RefusalError(f"{message} {overruling}", code, columns)


def word(value: object) -> str:
    """Return a value as text, without regard to case and surrounding spaces."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return text.strip().lower()


def name_words(name: Hashable) -> list[str]:
    """Return the words of a column's name in lower case: those of "isCensored_2" are "is" and "censored"."""
    return [part.lower() for part in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", str(name))]


def says_unknown(value: object) -> bool:
    """Say whether a value is a usual word, sign or code for "unknown"."""
    return _UNKNOWN.fullmatch(word(value)) is not None


def is_unknown(value: object, groups: list[Spellings]) -> bool:
    """Say whether a value looks like a code for "unknown", beside the column's other values."""
    if re.fullmatch(r"[7-9](\.0)?", word(value)):
        # In a count, the smaller numbers would occur too.
        return not any(word(group[0]) in ("5", "5.0", "6", "6.0") for group in groups)
    return says_unknown(value)


def stored_values(column: pd.Series, rows: Array | slice = slice(None)) -> list[Hashable]:
    """Return the distinct values of some rows as they are stored, with blank text but without missing values."""
    return [value for value in column[rows].unique() if not pd.isna(value)]


def spellings(column: pd.Series) -> list[Spellings]:
    """Return the distinct values in order, each as the list of the ways in which it is written."""
    groups: dict[Hashable, Spellings] = {}
    for value in sorted(filter(word, stored_values(column)), key=_rank):
        groups.setdefault(WORDS.get(word(value), word(value)), []).append(value)
    return list(groups.values())


def _rank(value: object) -> tuple[int, Any]:
    return (0, value) if isinstance(value, Real) else (1, word(value))


def column_code(name: Hashable) -> str:
    """Return the code for a column of the user's table."""
    return f"df[{literal(name)}]"


def assignment(name: Hashable, expression: str) -> str:
    """Return the line that replaces a column."""
    return f"`{column_code(name)} = {expression}`"


def like_rows(column: pd.Series, rows: Array) -> str:
    """Return the code that marks every row with one of the values of some rows."""
    return f"{column_code(column.name)}.isin({literal(stored_values(column, rows))})"


def masking(column: pd.Series, rows: Array) -> str:
    """Return the line that marks the values of some rows as missing."""
    return assignment(column.name, f"{column_code(column.name)}.mask({like_rows(column, rows)})")


def filling(column: pd.Series, value: object = 0, where: str | None = None) -> str:
    """Return the line that writes a value wherever one is missing or blank, or only where a condition holds too."""
    # Text, categories and nullable booleans refuse a 0, and Arrow tells NaN from missing.
    values = f"{column_code(column.name)}.astype({'float' if column.dtype.kind in 'iuf' else 'object'})"
    blanks = [each for each in stored_values(column) if not word(each)]
    if where is None and not blanks:
        return assignment(column.name, f"{values}.fillna({literal(value)})")
    empty = f"{values}.isna()"
    if blanks:
        empty = f"({empty} | {column_code(column.name)}.isin({literal(blanks)}))"
    condition = empty if where is None else f"{empty} & {where}"
    return assignment(column.name, f"{values}.mask({condition}, {literal(value)})")


def recoding(name: Hashable, codes: Mapping[Hashable, int]) -> str:
    """Return the line that gives each stored value a code."""
    entries = ", ".join(f"{literal(value)}: {code}" for value, code in codes.items())
    return assignment(name, f"{column_code(name)}.map({{{entries}}})")


def indicator(name: Hashable, groups: list[Spellings], ones: list[Spellings]) -> str:
    """Return the line that turns some of a column's values into 1, and the others into 0."""
    return recoding(name, {value: int(group in ones) for group in groups for value in group})


def choice_of_one(name: Hashable, groups: list[Spellings]) -> str:
    """Return one line for each value that could mean 1."""
    return " ".join(f"If it is {show(group[:1])}: {indicator(name, groups, [group])}." for group in groups)


def leave_out(names: list[Hashable]) -> str:
    """Return the advice for columns that should not be covariates."""
    return f"remove {'it' if len(names) == 1 else 'them'}: `df = df.drop(columns={literal(names)})`"
