"""Recognise the columns of any result's summary by their names."""

import re
from collections.abc import Hashable

import pandas as pd

_P_VALUE = re.compile(r"P>\|?t\|?|pval(ue)?|p|.* p|p for .*")
_BOUND = re.compile(r"[\d.]+ %")


def is_p_value(name: Hashable) -> bool:
    """Say whether a column holds p-values."""
    return _P_VALUE.fullmatch(str(name)) is not None


def error_columns(summary: pd.DataFrame) -> list[Hashable]:
    """Return the columns of standard errors."""
    return [name for name in summary if str(name).startswith("std err")]


def bound_columns(summary: pd.DataFrame) -> list[Hashable]:
    """Return the two ends of the interval, or nothing if there is none."""
    found = [name for name in summary if _BOUND.fullmatch(str(name))]
    return found if len(found) == 2 else []
