"""Levels of a factor that differ only by case or surrounding spaces."""

import pandas as pd

from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.text import count, show
from doubleml_pce.data.advice.snippets import assignment, column_code, word
from doubleml_pce.data.suspicions.factor import Factor

SPLIT_LEVELS = Symptom("split_levels", "Level spelled in several ways")


def split_levels(factor: Factor) -> Note | None:
    """Return a warning if one level is written in several ways."""
    words = [word(level) for level in factor.levels.tolist()]
    if len(set(words)) == len(words):
        return None
    name = factor.name
    keys = pd.Index(words)
    example = factor.levels[keys == keys[keys.duplicated()][0]]
    strays = int(factor.counts.sum() - factor.counts.groupby(keys.to_numpy()).max().sum())
    line = assignment(name, f"{column_code(name)}.astype('string').str.strip().str.lower().astype('category')")
    found = f"{name!r} has levels that differ only by case or spaces"
    advice = (
        f"with a rarer spelling in {count(strays, 'row')}. Each counts as a level of its own. If they mean the same: "
        f"{line}."
    )
    return SPLIT_LEVELS(f"{found}, such as {show(example)}, {advice}", safe_detail=f"{found}, {advice}")
