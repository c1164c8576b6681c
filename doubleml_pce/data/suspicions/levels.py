"""Levels of a factor that differ only by case or surrounding spaces."""

import pandas as pd

from doubleml_pce._text import count, show
from doubleml_pce._warnings import Symptom
from doubleml_pce.data.advice.snippets import assignment, own, word
from doubleml_pce.data.suspicions.factor import Factor


def split_levels(factor: Factor) -> str | None:
    """Return a warning if one level is written in several ways."""
    words = [word(level) for level in factor.levels.tolist()]
    if len(set(words)) == len(words):
        return None
    name, keys = factor.name, pd.Index(words)
    example = factor.levels[keys == keys[keys.duplicated()][0]]
    strays = int(factor.counts.sum() - factor.counts.groupby(keys.to_numpy()).max().sum())
    line = assignment(name, f"{own(name)}.astype('string').str.strip().str.lower().astype('category')")
    return Symptom.SPLIT_LEVELS(
        f"{name!r} has levels that differ only by case or spaces, such as {show(example)}, with a rarer spelling in "
        f"{count(strays, 'row')}. Each counts as a level of its own. If they mean the same: {line}."
    )
