"""Run an analysis for each treatment against the control, and put the results together.

All comparisons have influence values for the same rows, so joined estimates allow for the shared control.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import singledispatch
from operator import attrgetter
from typing import Any, TypeVar

import pandas as pd

from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.notes import Note
from doubleml_pce.core.types import StratumLabel
from doubleml_pce.data.sample import Names
from doubleml_pce.results.estimates import Estimates, joined
from doubleml_pce.results.labels import joined_index
from doubleml_pce.results.noted import Noted

Result = TypeVar("Result")


def across(fit: Fit, analysis: Callable[..., Result], *args: Any) -> Result:
    """Return the analysis of a single comparison as it is, and those of several joined by :func:`join`."""
    if len(fit.comparisons) == 1:
        return analysis(fit, *args)
    results = {label: analysis(comparison, *args) for label, comparison in fit.comparisons.items()}
    first = next(iter(results.values()))
    return join(first, results, fit.sample.names)


def labelled_strata(fit: Fit, of: Callable[[Fit], Iterable[str]] = attrgetter("strata")) -> list[StratumLabel]:
    """Return the strata as the results' index has them: with several arms, as pairs (comparison, stratum).

    ``of`` picks the strata of one comparison. By default they are those whose effects are reported.
    """
    has_several = len(fit.comparisons) > 1
    labels: list[StratumLabel] = []
    for label, comparison in fit.comparisons.items():
        for stratum in of(comparison):
            labels.append((label, stratum) if has_several else stratum)
    return labels


def join_messages(by_comparison: Mapping[Hashable, Iterable[Note]], names: Names) -> list[Note]:
    """Give a note that all comparisons share once, and say of any other which comparison it is about."""
    listed = {label: list(notes) for label, notes in by_comparison.items()}
    joined_notes = []
    for label, notes in listed.items():
        for note in notes:
            if all(note in others for others in listed.values()):
                joined_notes.append(_for_all_comparisons(note, listed))
            else:
                joined_notes.append(note.for_comparison(f"{names.z}={label}", label))
    return list(dict.fromkeys(joined_notes))


def _for_all_comparisons(note: Note, by_comparison: Mapping[Hashable, list[Note]]) -> Note:
    """Return a shared note with the same text, whose ``concerns`` are labels of the joined result."""
    concerns: list[Hashable] = []
    for label, notes in by_comparison.items():
        twin = notes[notes.index(note)]
        concerns += twin.for_comparison(str(label), label).concerns
    return note.about(concerns)


@singledispatch
def join(first: Any, results: dict[Hashable, Any], names: Names) -> Any:
    """Join the comparisons' results in the way that suits the type of the first. By default they stay a dict."""
    return results


@join.register
def _join_lists_of_notes(first: list, results: dict[Hashable, list[Note]], names: Names) -> list[Note]:
    return join_messages(results, names)


@join.register
def _join_noted(first: Noted, results: dict[Hashable, Noted], names: Names) -> Noted:
    notes = join_messages({label: result.notes for label, result in results.items()}, names)
    return Noted(join(first.value, {label: result.value for label, result in results.items()}, names), notes)


@join.register
def join_estimates(first: Estimates, results: dict[Hashable, Estimates], names: Names) -> Estimates:
    """Stack the estimates, with the comparison as the first level of the index."""
    notes = join_messages({label: result.notes for label, result in results.items()}, names)
    return joined(results, tuple(notes))


@join.register
def join_tables(first: pd.DataFrame, results: dict[Hashable, pd.DataFrame], names: Names) -> pd.DataFrame:
    """Stack the tables, with the comparison as the first level of the index."""
    index = joined_index({label: result.index for label, result in results.items()})
    table = pd.concat(results.values()).set_axis(index)
    # The attributes count bootstrap draws, and the largest number of failures is the one to know.
    table.attrs = {name: max(result.attrs[name] for result in results.values()) for name in first.attrs}
    return table
