"""Write values and code into messages. Code stands between backticks, and needs only ``df`` and ``pd`` to run."""

import re
from collections.abc import Hashable

from doubleml_pce.core.text import literal

#: What every message that mentions dropping rows says about it.
DROPPING = "Dropping those rows assumes that they are like the others in treatment, intermediate variable and outcome"
#: What every error about missing values leads to.
ATTRITION = 'If they are missing at random given the covariates, pass attrition="at_random" to DoubleMLPCEData'


def word(value: object) -> str:
    """Return a value as text, without regard to case and surrounding spaces."""
    return str(value).strip().lower()


def name_words(name: Hashable) -> list[str]:
    """Return the words of a column's name in lower case: those of "isCensored_2" are "is" and "censored"."""
    return [part.lower() for part in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", str(name))]


def column_code(name: Hashable) -> str:
    """Return the code for a column of the user's table."""
    return f"df[{literal(name)}]"


def assignment(name: Hashable, expression: str) -> str:
    """Return the line that replaces a column."""
    return f"`{column_code(name)} = {expression}`"


def masking(name: Hashable, values: list[Hashable]) -> str:
    """Return the line that marks some values of a column as missing."""
    return assignment(name, f"{column_code(name)}.mask({column_code(name)}.isin({literal(values)}))")


def leave_out(name: Hashable) -> str:
    """Return the advice for a column that should not be a covariate."""
    return f"leave it out of x_cols, or remove it: `df = df.drop(columns=[{literal(name)}])`"
