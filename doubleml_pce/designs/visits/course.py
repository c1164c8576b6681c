"""Join the results of the visits. All have influence values for the same people, so their correlation carries over."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from doubleml_pce.core.notes import Note
from doubleml_pce.designs.visits.schedule import listing, name_of
from doubleml_pce.results.estimand import Estimand
from doubleml_pce.results.estimates import Estimates, joined
from doubleml_pce.results.labels import index_of

VISIT = "visit"

#: The label of one row of a result, as a tuple.
_Label = tuple[Hashable, ...]


def _labels(index: pd.Index) -> list[_Label]:
    return list(index) if index.nlevels > 1 else [(label,) for label in index]


def _arranged(indexes: Mapping[Hashable, pd.Index], only_common: bool) -> tuple[np.ndarray, pd.MultiIndex]:
    """Return the order and the index of the visits' rows, once they are sorted by stratum and then by visit."""
    names = list(next(iter(indexes.values())).names)
    depth = names.index("stratum") + 1
    strata_by_visit = [list(dict.fromkeys(label[:depth] for label in _labels(index))) for index in indexes.values()]
    # A visit without deaths has fewer strata than the others, which keep their usual order.
    strata = list(dict.fromkeys(stratum for found in sorted(strata_by_visit, key=len)[::-1] for stratum in found))
    if only_common:
        strata = [stratum for stratum in strata if all(stratum in found for found in strata_by_visit)]
    labels = [(*label[:depth], visit, *label[depth:]) for visit, index in indexes.items() for label in _labels(index)]
    order = [row for stratum in strata for row, label in enumerate(labels) if label[:depth] == stratum]
    return np.array(order), index_of([labels[row] for row in order], [*names[:depth], VISIT, *names[depth:]])


def over_visits(results: Mapping[Hashable, Estimates], outcome: Hashable, only_common: bool = True) -> Estimates:
    """Return one result with the visit as the level after the stratum. ``outcome`` is the name of its column."""
    order, index = _arranged({visit: result.index for visit, result in results.items()}, only_common)
    notes = notes_over_visits({visit: result.notes for visit, result in results.items()}, index)
    whole = joined(results, notes, VISIT)
    estimand = _of_all_visits(whole._estimand, outcome, list(results))
    arranged = whole._combine(np.eye(len(whole))[order], index, estimand)
    return arranged if whole._context is None else arranged._with(_context=whole._context[order])


def tables_over_visits(tables: Mapping[Hashable, pd.DataFrame]) -> pd.DataFrame:
    """Return one table with the visit as the level after the stratum."""
    order, index = _arranged({visit: table.index for visit, table in tables.items()}, only_common=False)
    return pd.concat(tables.values()).iloc[order].set_axis(index)


def _of_all_visits(first: Estimand, outcome: Hashable, visits: Sequence[Hashable]) -> Estimand:
    """Return the estimand of the first visit as that of all."""
    if first.origin is None:
        return first
    title = first.title.replace(first.origin.outcome, str(outcome))
    origin = replace(first.origin, outcome=str(outcome))
    return replace(first, title=title, origin=origin).narrowed("", visits=tuple(visits))


def notes_over_visits(by_visit: Mapping[Hashable, Iterable[Note]], index: pd.Index | None = None) -> list[Note]:
    """Give each note once, and say at which visits it holds unless that is all of several."""
    visits_of: dict[Note, list[Hashable]] = {}
    for visit, notes in by_visit.items():
        for note in dict.fromkeys(notes):
            visits_of.setdefault(note, []).append(visit)
    everywhere = list(by_visit) if len(by_visit) > 1 else None
    return [note if visits == everywhere else _at(note, visits, index) for note, visits in visits_of.items()]


def _at(note: Note, visits: list[Hashable], index: pd.Index | None) -> Note:
    where = " and ".join(map(name_of, visits))
    prefix = f"at {where}, " if note.is_warning else f"At {where}: "
    concerns = [
        (*(label if isinstance(label, tuple) else (label,)), visit) for label in note.concerns for visit in visits
    ]
    if index is not None:
        concerns = [label for label in index if any(label[: len(start)] == start for start in concerns)]
    return note._with(detail=prefix + note.detail, safe_detail=prefix + note.safe_detail, concerns=tuple(concerns))


def averaged(effects: Estimates, visits: Sequence[Hashable]) -> Estimates:
    """Return each stratum's plain mean over some visits."""
    of_row, strata = effects.index.droplevel(VISIT).factorize()
    strata = strata.set_names(effects.index.names[:-1])
    is_chosen = effects.index.get_level_values(VISIT).isin(visits)
    matrix = (of_row == np.arange(len(strata))[:, None]) * is_chosen / len(visits)
    words = f", averaged over {'visits' if len(visits) > 1 else 'visit'} {listing(visits)}"
    result = effects._combine(matrix, strata, effects._estimand.narrowed(words, visits=tuple(visits)))
    notes = tuple(effects._carried_over(note, matrix, strata) for note in effects.notes)
    return result._with(notes=notes, _context=None if effects._context is None else matrix @ effects._context)
