"""Keep values that few rows have off the page, since they could single out a person.

Nothing is shown of a covariate unless it is listed here. Warnings have their own wording for reports: see ``Note``.
"""

import re
from collections.abc import Callable, Hashable, Iterator

import numpy as np
import pandas as pd

from doubleml_pce.core.limits import MIN_CELL
from doubleml_pce.data.sample import Sample
from doubleml_pce.report.words import Words

#: A shorter level, such as the 2 of a scale, identifies nobody, and could not be told from other text.
_SHORTEST_HIDDEN = 3


def showable_covariates(sample: Sample, words: Words) -> dict[str, str]:
    """Return the rows of ``profile()`` and ``balance()`` that may be shown, each with its name in the report."""
    counted = sample.rows()
    showable: dict[str, str] = {}
    for name, column in sample.x.items():
        showable.update(_showable_rows(name, column[counted], words))
    return showable


def _showable_rows(name: Hashable, column: pd.Series, words: Words) -> Iterator[tuple[str, str]]:
    counts = column.value_counts()
    if pd.api.types.is_numeric_dtype(column):
        # A mean gives away the values of a few rows if only those have one, or if all others have the same.
        n_others = counts.sum() - max(counts, default=0)
        if counts.sum() >= MIN_CELL and not 0 < n_others < MIN_CELL:
            # The mean of an indicator is the part with the value 1.
            is_named_indicator = words.has_words(name, 1) and set(counts.index) <= {0, 1}
            yield str(name), f"{words.name(name)} = {words.name(name, 1)}" if is_named_indicator else words.name(name)
    else:
        for level in counts.index[counts >= MIN_CELL]:
            yield f"{name} = {level}", f"{words.name(name)} = {words.name(name, level)}"
    if column.isna().sum() >= MIN_CELL:
        yield f"{name} is missing", f"{words.name(name)} is missing"


def hiding_rare_levels(sample: Sample) -> Callable[[str], str]:
    """Return a function that replaces, in any text, the levels of S that few rows have by their positions.

    Those levels are part of the names of strata and cells, so they cannot simply be left out.
    """
    counts = np.bincount(sample.s[sample.rows() & (sample.s >= 0)], minlength=sample.names.n_levels)
    substitutes = {}
    for position, level in enumerate(map(str, sample.names.s_levels or ())):
        if 0 < counts[position] < MIN_CELL and len(level) >= _SHORTEST_HIDDEN:
            substitutes[level] = f"(rare level {position + 1})"
    if not substitutes:
        return str
    pattern = re.compile(rf"(?<!\w)(?:{'|'.join(map(re.escape, substitutes))})(?!\w)")
    return lambda text: pattern.sub(lambda found: substitutes[found[0]], text)
