"""Recognise numbers that are written as text, and write the line that converts them."""

import re
from collections.abc import Hashable

import pandas as pd

from doubleml_pce.core.text import count, literal, show
from doubleml_pce.data.advice.recoding import says_unknown
from doubleml_pce.data.advice.snippets import assignment, column_code

_CURRENCY = r"[A-Z]{0,2}[$€£¥₹₩₽₺₪]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|Rs\.?|kr\.?"
_QUANTITY = re.compile(
    rf"\s*[-+−(]?\s*(?P<currency>{_CURRENCY})?\s*[-+−(]?"
    r"(?P<digits>(?:\d+(?:[.,]\d+|['’\s]\d{3})*|[.,]\d+)(?:[eE][-+]?\d+)?)"
    r"\s*(?P<unit>[%‰$€£¥₹]|(?:°|[^\W\d_])(?:[^\W\d_]|[/. ](?=\D)|(?<=m)\^?[23])*\.?)?\s*[-)]?\s*"
)
_DECIMAL_POINT = r"(?:[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}|\d*)(?:\.\d+)?(?:[eE].*)?"
_DECIMAL_COMMA = r"(?:[1-9]\d{0,2}(?:\.\d{3})+|\d*)(?:,\d+)?(?:[eE].*)?"
#: For each way to read the separators, the replacements that lead to a plain number.
_READINGS: dict[str, list[tuple[str, str]]] = {
    "": [],
    "commas separate thousands": [(",", "")],
    "commas are decimal marks": [(",", ".")],
    "points are decimal marks": [],
    "points separate thousands": [("[.]", ""), (",", ".")],
}
#: With no more numbers than this, words among them are likelier the ends of a scale than missing values.
_SHORT_SCALE = 11
_MOST_LABELS = 10


def number_parts(values: pd.Index) -> pd.DataFrame:
    """Split each value into currency, digits and unit. The digits are missing where it is not a number."""
    matches = (_QUANTITY.fullmatch(str(value)) for value in values)
    rows = [match.groups() if match else (None, None, None) for match in matches]
    return pd.DataFrame(rows, columns=list(_QUANTITY.groupindex), dtype=object)


def units(parts: pd.DataFrame) -> list[str]:
    """Return the currencies and units that occur."""
    return list(pd.concat([parts["currency"], parts["unit"]]).dropna().unique())


def number_advice(name: Hashable, counts: pd.Series) -> str:
    """Say how to convert a column, given the number of rows that have each of its values."""
    values = pd.Series(counts.index.to_numpy(dtype=object), dtype=object)
    parts = number_parts(counts.index)
    found = units(parts)
    # "1 year" and "2 Years" have one unit. In "900" and "1.2k" the letter is a factor.
    mixed = len({unit.lower().rstrip(".").removesuffix("s") for unit in found}) > 1
    bare = parts["digits"].notna() & parts["unit"].isna()
    if mixed or (bare.any() and {unit.lower() for unit in found} & {"k", "m", "mn", "bn", "million", "thousand"}):
        return f"Its values are not all in one unit ({show(found)}). Convert them to one, as plain numbers."
    written = values.map(lambda value: isinstance(value, str)) & parts["digits"].notna()
    readings = separator_readings(parts["digits"][written])
    if not readings:
        return "Its commas and points follow no one rule. Correct the file, so that they do."
    cleaning = _cleaning(values[written], found)
    lines = [_line(name, cleaning + _READINGS[reading]) for reading in readings]
    if len(readings) > 1:
        advice = " ".join(f"If {reading}: {line}." for reading, line in zip(readings, lines, strict=True))
    else:
        meaning = f" (its {readings[0]})" if readings[0] else ""
        advice = f"Convert it{meaning}: {lines[0]}."
    lost = counts[_convert(values, cleaning + _READINGS[readings[0]]).isna().to_numpy()]
    if lost.empty:
        return advice
    labels = f"{show(lost.index)} ({count(int(lost.sum()), 'row')})"
    if all(map(says_unknown, lost.index)):
        return f"{advice} That marks {labels} as missing."
    restore = (
        f"If any of {labels} stands for a number, put that number in first; pandas reads a Stata or SPSS file "
        "without its labels if given convert_categoricals=False."
    )
    # Many different words are numbers in some other spelling.
    if len(counts) - len(lost) <= _SHORT_SCALE or len(lost) > _MOST_LABELS:
        return f"{restore} Replace the others by None."
    return f"{restore} What follows marks the rest as missing. {advice}"


def separator_readings(digits: pd.Series) -> list[str]:
    """Return the meanings of commas and points that fit all the numbers."""
    digits = digits.str.replace(r"['’\s]", "", regex=True)
    commas = digits.str.contains(",", regex=False)
    points = digits.str.contains(".", regex=False)
    if not (commas | points).any():
        return [""]
    english = "commas separate thousands" if commas.any() else "points are decimal marks"
    continental = "points separate thousands" if points.any() else "commas are decimal marks"
    patterns = {english: _DECIMAL_POINT, continental: _DECIMAL_COMMA}
    fitting = [reading for reading, pattern in patterns.items() if digits.str.fullmatch(pattern).all()]
    # A program that writes 800 without decimals would not write 1.25 as 1,250.
    marked = commas | points
    if len(fitting) == 2 and (digits[~marked].str.len() == 3).any() and digits[marked].str.endswith("0").any():
        return [reading for reading in fitting if "thousands" in reading]
    return fitting


def _cleaning(text: pd.Series, found: list[str]) -> list[tuple[str, str]]:
    """Return the replacements that remove all but the sign, the digits, commas and points."""
    clutter = [re.escape(unit) for unit in sorted(found, key=len, reverse=True)]
    clutter += [mark for mark in (r"\s", "'", "’", "[)]") if text.str.contains(mark).any()]
    steps = [("|".join(clutter), "")] if clutter else []
    # Accounts put negative amounts in brackets, or the sign last.
    signs = [("[−(]", "-"), ("^(.+)-$", r"-\1")]
    return steps + [sign for sign in signs if any(re.search(sign[0], value) for value in text)]


def _convert(values: pd.Series, steps: list[tuple[str, str]]) -> pd.Series:
    for pattern, replacement in steps:
        values = values.replace(pattern, replacement, regex=True)
    return pd.to_numeric(values, errors="coerce")


def _line(name: Hashable, steps: list[tuple[str, str]]) -> str:
    """Return ``_convert`` as code. Unlike ``.str.replace``, it leaves alone the cells that already hold numbers."""
    calls = "".join(f".replace({literal(pattern)}, {literal(new)}, regex=True)" for pattern, new in steps)
    return assignment(name, f"pd.to_numeric({column_code(name)}.astype(object){calls}, errors='coerce')")
