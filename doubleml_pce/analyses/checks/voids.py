"""Find a part of the sample in which nobody has some event, such as being treated or being seen.

Where an event is merely rare, the rows with the lowest chances often lack it too. But the next rows then have few
events either. So a void is a part beside which the event is common, or one that is very large.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from doubleml_pce.core.text import show
from doubleml_pce.core.types import Array
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners.encoding import categorical_positions

#: A part of the sample matters from this size on.
MATTERS = 0.05
#: A void is clear if as many rows next to it have so many events. Under a logistic chance whose log odds have a
#: standard deviation of 2, that happens about once in 10,000 studies.
_EVENTS_BESIDE = 30
#: It is also clear if it is so large a part, and would have so many events at the rate of the other rows.
_LARGE = 0.1
_EVENTS_MISSED = 100
#: The covariates are screened on about so many rows.
_SCREENED_ROWS = 2000


class Void(NamedTuple):
    """Rows of which none has the event."""

    rows: Array
    #: The part of the estimate that rests on them.
    part: float
    #: The covariate that marks them, if one does.
    columns: tuple[Hashable, ...]
    #: A sentence that says who they are. It may quote single rows.
    who: str


class _Candidate(NamedTuple):
    #: Marks some of the exposed rows.
    is_empty: Array
    #: How common the event is in the rows next to them.
    rate_beside: float
    columns: tuple[Hashable, ...]
    who: str


@dataclass(frozen=True, eq=False)
class VoidFinder:
    """Looks among the ``exposed`` rows for a part in which the event never ``happened``."""

    sample: Sample
    exposed: Array
    happened: Array
    #: Given some marked rows, returns the part of the estimate that rests on them. By default it is their weight's.
    stake: Callable[[Array], float] | None = None
    events_beside: int = _EVENTS_BESIDE

    @cached_property
    def _rows(self) -> Array:
        return np.flatnonzero(self.exposed)

    @cached_property
    def _events(self) -> Array:
        return self.happened[self._rows]

    def find(self, chances: Array, by_covariates: bool = True) -> Void | None:
        """Return the largest void that one covariate marks, or else one among the lowest chances, or None."""
        if self._events.all() or not self._events.any():
            return None
        candidates = self._of_covariates() if by_covariates else ()
        if voids := [void for void in map(self._judged, candidates) if void]:
            return max(voids, key=lambda void: void.part)
        who = "They are those for whom that is least likely, given the covariates."
        return self._judged(_Candidate(*self._lowest(chances[self._rows]), (), who))

    def _judged(self, candidate: _Candidate) -> Void | None:
        """Return a candidate as a void, if it is clear and matters."""
        n_empty = int(candidate.is_empty.sum())
        beside = n_empty * candidate.rate_beside
        missed = n_empty * self._events[~candidate.is_empty].mean()
        if beside < self.events_beside and missed < _EVENTS_MISSED:
            return None
        rows = np.zeros(len(self.sample), dtype=bool)
        rows[self._rows[candidate.is_empty]] = True
        part = self.sample.mean(rows, self.exposed) if self.stake is None else self.stake(rows)
        inflation = self._design_effect(~candidate.is_empty)
        is_sharp = part >= MATTERS and beside / inflation >= self.events_beside
        is_large = part >= _LARGE and missed / inflation >= _EVENTS_MISSED
        return Void(rows, part, candidate.columns, candidate.who) if is_sharp or is_large else None

    def _design_effect(self, others: Array) -> float:
        """Return how many of the other rows count as one, since clusters may have the event together."""
        errors = self._events[others] - self._events[others].mean()
        if not errors.any():
            errors = np.ones(len(errors))
        sums = [np.bincount(codes[self._rows[others]], errors) for codes in self.sample.clusters.values()]
        return max([1.0, *(float(by_cluster @ by_cluster / (errors @ errors)) for by_cluster in sums)])

    def _lowest(self, values: Array) -> tuple[Array, float]:
        """Mark the values below those of all events, and return the rate of events among as many next ones."""
        is_known = ~np.isnan(values)
        is_empty = values < values[self._events & is_known].min(initial=np.inf)
        others = is_known & ~is_empty
        n_beside = min(is_empty.sum(), others.sum())
        if not n_beside:
            return np.zeros(len(values), dtype=bool), 0.0
        last_beside = np.partition(values[others], n_beside - 1)[n_beside - 1]
        return is_empty, float(self._events[others & (values <= last_beside)].mean())

    def _of_covariates(self) -> Iterator[_Candidate]:
        """Yield the levels of factors and the ends of numbers that have no event."""
        x = self.sample.storage.columns_in_memory
        if not x.shape[1]:
            return
        factors = set(categorical_positions(x))
        with_event, without_event = (x.take(_thinned(self._rows[marks])) for marks in (self._events, ~self._events))
        for position, name in enumerate(x.columns):
            is_factor = position in factors
            if _seems_covered(without_event.iloc[:, position], with_event.iloc[:, position], is_factor):
                continue
            column = x.iloc[self._rows, position]
            yield from self._of_levels(name, column) if is_factor else self._of_numbers(name, column.to_numpy(float))

    def _of_levels(self, name: Hashable, column: pd.Series) -> Iterator[_Candidate]:
        codes, levels = pd.factorize(column, use_na_sentinel=False)
        sizes = np.bincount(codes)
        has_event = np.bincount(codes, self._events) > 0
        rate = self._events.sum() / sizes[has_event].sum()
        # Small levels lack the event by chance, so each must be clear on its own.
        is_void = ~has_event & (sizes * rate >= self.events_beside)
        yield _Candidate(is_void[codes], rate, (name,), f"They are those whose {name!r} is {show(levels[is_void])}.")

    def _of_numbers(self, name: Hashable, values: Array) -> Iterator[_Candidate]:
        for sign, beyond in ((1, "at most"), (-1, "at least")):
            is_empty, rate = self._lowest(sign * values)
            if is_empty.any():
                edge = sign * (sign * values[is_empty]).max()
                yield _Candidate(is_empty, rate, (name,), f"They are those whose {name!r} is {beyond} {edge:.6g}.")
        is_missing = np.isnan(values)
        if not self._events[is_missing].any():
            rate = float(self._events[~is_missing].mean())
            yield _Candidate(is_missing, rate, (name,), f"They are those whose {name!r} is missing.")


def _thinned(rows: Array) -> Array:
    return rows[:: 1 + len(rows) // _SCREENED_ROWS]


def _seems_covered(without_event: pd.Series, with_event: pd.Series, is_factor: bool) -> bool:
    """Say whether nearly all of some rows without the event have a value like those of some rows with it."""
    if is_factor:
        return bool(np.mean(~without_event.isin(with_event.unique())) < MATTERS / 4)
    values, of_events = without_event.to_numpy(float), with_event.to_numpy(float)
    is_outside = (values < np.fmin.reduce(of_events)) | (values > np.fmax.reduce(of_events))
    if not np.isnan(of_events).any():
        is_outside |= np.isnan(values)
    return bool(is_outside.mean() < MATTERS / 4)
