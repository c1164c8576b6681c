"""Write counts, values and suggestions into messages."""

from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd


def count(number: int, noun: str) -> str:
    """Return a phrase such as '1 row' or '1,200 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def literal(value: object) -> str:
    """Return code that gives exactly this value."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, list):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if isinstance(value, float) and not np.isfinite(value):
        return f"float('{value}')"
    prefix = "pd." if isinstance(value, pd.Timestamp | pd.Timedelta | pd.Period | pd.Interval) else ""
    return prefix + repr(value).replace("`", r"\x60")


def show(values: Any) -> str:
    """List the first few values."""
    shown = [f"{value:.12g}" if isinstance(value, float) else literal(value) for value in list(values[:5])]
    if len(values) > 5:
        shown.append("...")
    return ", ".join(shown)


def suggestion(wanted: object, known: list[Any]) -> str:
    """Return a sentence that names the nearest known name, or lists them."""
    by_text = {str(name).strip().lower(): name for name in known}
    nearest = get_close_matches(str(wanted).strip().lower(), list(by_text), n=1)
    if nearest:
        return f"Did you mean {by_text[nearest[0]]!r}?"
    return f"Choose from {', '.join(map(repr, known[:12]))}{', ...' if len(known) > 12 else '.'}"
