"""Run an analysis for each treatment against the control, and put the results together.

All comparisons have influence values for the same rows, so joined estimates allow for the shared control.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import singledispatch
from typing import Any, TypeVar

import pandas as pd

from doubleml_pce._warnings import Note, holding, warn
from doubleml_pce.data.sample import Names
from doubleml_pce.inference.estimates import Estimates, joined
from doubleml_pce.inference.fit import Fit
from doubleml_pce.inference.labels import joined_index

Result = TypeVar("Result")


def across(fit: Fit, analysis: Callable[..., Result], *args: Any) -> Result:
    """Return the analysis of a single comparison as it is, and those of several joined by :func:`join`."""
    if len(fit.comparisons) == 1:
        return analysis(fit, *args)
    results, given = {}, {}
    for label, own in fit.comparisons.items():
        with holding() as given[label]:
            results[label] = analysis(own, *args)
    warn(join_messages(given, fit.sample.names))
    return join(next(iter(results.values())), results, fit.sample.names)


def labelled_strata(fit: Fit, of: Callable[[Fit], Iterable[str]] = lambda own: own.strata) -> list[Any]:
    """Return the strata as the results' index has them: with several arms, each with its comparison."""
    several = len(fit.comparisons) > 1
    return [(label, u) if several else u for label, own in fit.comparisons.items() for u in of(own)]


def join_messages(by_comparison: Mapping[Any, Iterable[Note]], names: Names) -> list[Note]:
    """Give a note that all comparisons share once, and say of any other which it is about."""
    listed = {label: list(notes) for label, notes in by_comparison.items()}
    joined_notes = []
    for label, notes in listed.items():
        for note in notes:
            is_shared = all(note in others for others in listed.values())
            joined_notes.append(note if is_shared else note.for_comparison(f"{names.z}={label}", label))
    return list(dict.fromkeys(joined_notes))


@singledispatch
def join(first: Any, results: dict[Any, Any], names: Names) -> Any:
    """Put together results like the first. By default they stay a dict by comparison."""
    return results


@join.register
def _messages(first: list, results: dict[Any, list[Note]], names: Names) -> list[Note]:
    return join_messages(results, names)


@join.register
def join_estimates(first: Estimates, results: dict[Any, Estimates], names: Names) -> Estimates:
    """Put estimates under a first index level."""
    return joined(results, tuple(join_messages({label: own.notes for label, own in results.items()}, names)))


@join.register
def join_tables(first: pd.DataFrame, results: dict[Any, pd.DataFrame], names: Names) -> pd.DataFrame:
    """Put tables under a first index level."""
    table = pd.concat(results.values()).set_axis(joined_index({label: own.index for label, own in results.items()}))
    table.attrs = {name: max(own.attrs[name] for own in results.values()) for name in first.attrs}
    return table
