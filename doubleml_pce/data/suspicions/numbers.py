"""Numbers that arrive as a factor, or as text that can be read in two ways."""

import numpy as np
import pandas as pd

from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.text import count, show
from doubleml_pce.data.advice.numbers import number_advice, number_parts, separator_readings, units
from doubleml_pce.data.advice.snippets import leave_out
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.suspicions.factor import FEW_LEVELS, Factor

NUMBER_AS_FACTOR = Symptom("number_as_factor", "Number read as a factor")
THOUSANDS = Symptom("thousands", "Thousands read as decimals")

#: Codes in no meaningful order are this many standard errors from "no trend" in under one table in a million.
_TREND = 6.0


def number_as_factor(factor: Factor, sample: Sample) -> Note | None:
    """Return a warning if the levels are amounts, rather than the codes of sites or schools."""
    name = factor.name
    levels = factor.levels
    if len(levels) <= FEW_LEVELS or number_parts(levels[:: 1 + len(levels) // 100])["digits"].notna().mean() < 0.5:
        return None
    looks = _appearance(factor, sample)
    if looks is None:
        return None
    labels = f" If they are codes, each has too few rows: group them, {leave_out(name)}." if factor.thin else ""
    found = f"{name!r} looks like {looks}"
    effect = f"but is read as {len(levels):,} unordered levels, which adjusts for little."
    return NUMBER_AS_FACTOR(
        f"{found}, such as {show(levels[:3])}, {effect} {number_advice(name, factor.counts)}{labels}",
        safe_detail=f"{found}, {effect}",
    )


def _appearance(factor: Factor, sample: Sample) -> str | None:
    """Say what marks the levels as amounts, if anything does."""
    parts = number_parts(factor.levels)
    digits = parts["digits"].dropna()
    found = units(parts)
    # Only codes have leading zeros, or end in one of several letters as the classes 5a and 5b do.
    lettered = len(found) > 1 and all(len(unit) == 1 and unit.isalpha() for unit in found)
    if len(digits) <= FEW_LEVELS or digits.str.match(r"0\d").any() or lettered:
        return None
    if found and not set(found) <= {"st", "nd", "rd", "th"}:
        return "numbers with a unit"
    if pd.api.types.infer_dtype(factor.levels) in ("mixed", "mixed-integer"):
        return "numbers of which a few have labels"
    # A column of codes with missing values is stored as floats.
    if not digits.str.removesuffix(".0").str.isdigit().all():
        return "numbers with decimals or separators"
    return "numbers" if factor.thin or _has_trend(factor, sample) else None


def _has_trend(factor: Factor, sample: Sample) -> bool:
    """Say whether the levels' means of Y, Z or S follow the numbers' order, which those of codes would not."""
    means = pd.DataFrame({"y": sample.y, "z": sample.z, "s": sample.s == 1}).groupby(factor.codes).mean()
    numbers = pd.to_numeric(pd.Series(factor.levels.to_numpy(dtype=object)), errors="coerce")
    correlations = means.assign(level=numbers).corr(method="spearman")["level"].drop("level")
    return bool((correlations.abs() * np.sqrt(numbers.count()) > _TREND).any())


def outcome_separators(sample: Sample) -> list[Note]:
    """Return a warning if an outcome in text has values such as 800 and 1.250, whose point is no decimal mark."""
    column = sample.table[sample.names.y]
    if pd.api.types.infer_dtype(column) != "string":
        return []
    probe = pd.Index(column.iloc[:: 1 + len(column) // 1000].dropna())
    if separator_readings(number_parts(probe)["digits"].dropna()) != ["points separate thousands"]:
        return []
    pointed = column[column.str.contains(".", regex=False, na=False)]
    found = f"{column.name!r} has a point in {count(len(pointed), 'row')}"
    effect = "which is read as a decimal mark."
    advice = number_advice(column.name, column.value_counts())
    detail = f"{found}, such as {show(pointed.unique()[:3])}, {effect} {advice}"
    return [THOUSANDS(detail, safe_detail=f"{found}, {effect}")]
