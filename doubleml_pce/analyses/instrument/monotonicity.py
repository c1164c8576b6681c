"""Test monotonicity: in no group may treatment move the chance of S the forbidden way. Nothing is refitted."""

from collections.abc import Callable, Hashable, Iterator
from hashlib import blake2b
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from doubleml_pce.analyses.base import analysis
from doubleml_pce.analyses.comparisons import join
from doubleml_pce.analyses.instrument.designs import TWO_LEVELS_UNDER_MONOTONICITY
from doubleml_pce.analyses.instrument.inequalities import InequalityTest, Shares, share_and_error
from doubleml_pce.analyses.instrument.sides import Side, sides
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.subgroups.grouping import Grouping, read_grouping
from doubleml_pce.analyses.subgroups.members import Group
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.limits import MIN_CELL
from doubleml_pce.core.notes import Symptom
from doubleml_pce.core.text import show
from doubleml_pce.core.types import Array
from doubleml_pce.results.estimand import LEVEL
from doubleml_pce.results.labels import index_of
from doubleml_pce.results.noted import Noted
from doubleml_pce.scores.events import Event

UNTESTED_GROUPS = Symptom("untested_groups")

EVERYONE = "everyone"
#: The folds choose each other's rows, which makes the share among those with crossed predictions vary this much more.
_CROSSING_INFLATION = 1.25
_ENOUGH = f"{MIN_CELL} rows in each arm, and with clusters 2 of those"


class _Tested(NamedTuple):
    """A group to test."""

    label: Hashable
    #: Its rows: the same for all repetitions, or others for each.
    groups: list[Group]
    inflation: float = 1.0


def crossing_label(fit: Fit) -> str:
    """Name the rows whose fitted probabilities of S differ the forbidden way."""
    return "fitted p1 < p0" if fit.score.strata_model.step > 0 else "fitted p1 > p0"


@analysis("test_monotonicity", refuses=TWO_LEVELS_UNDER_MONOTONICITY, by_comparison=False)
def monotonicity_test(fit: Fit, groups: Any, naming: Callable[[Side], str] = str) -> Noted[Any]:
    """Test each comparison that is not one-sided. ``naming`` labels the default groups."""
    names = fit.sample.names
    grouping = None if groups is None else read_grouping(fit.sample, groups)
    tests = {}
    for label, comparison in fit.comparisons.items():
        if not comparison.design.empty:
            test = _test(comparison, grouping, naming)
            tests[label] = Noted(test, test.notes)
    if not tests:
        empty = " or with ".join(names.cell(*cell) for cell in fit.design.empty)
        raise RefusalError(
            f"No row has {empty}. In one-sided data monotonicity holds by design, so there is nothing to test.",
            "one_sided",
            [names.z, names.s],
        )
    first = next(iter(tests.values()))
    return join(first, tests, names) if len(fit.comparisons) > 1 else first


def _given_groups(fit: Fit, grouping: Grouping) -> Iterator[_Tested]:
    for label, group in zip(grouping.labels, Group.all_of(fit.sample, grouping.members), strict=True):
        yield _Tested(label, [group])


def _default_groups(fit: Fit, naming: Callable[[Side], str]) -> Iterator[_Tested]:
    """Yield everyone, both ends of each covariate, and the rows in which the fitted probabilities cross."""

    def of_marked(masks: list[Array]) -> list[Group]:
        return Group.all_of(fit.sample, list(map(np.flatnonzero, masks)))

    counted = fit.sample.rows()
    yield _Tested(EVERYONE, of_marked([counted]))
    known = {_digest(counted)}
    for side, rows in sides(fit.sample):
        if rows.any() and (digest := _digest(rows)) not in known:
            known.add(digest)
            yield _Tested(naming(side), of_marked([rows]))
    step = fit.score.strata_model.step
    # Without cross-fitting, those rows would be chosen by their own noise.
    if fit.sample.x.shape[1] and len(fit.plan.splits[0]) > 1:
        crossed = [counted & (step * residuals.lifted()[0].value < 0) for residuals in fit.repetitions()]
        if all(rows.any() for rows in crossed):
            yield _Tested(crossing_label(fit), of_marked(crossed), _CROSSING_INFLATION)


def _digest(rows: Array) -> bytes:
    """Return a short key by which a group that has the same rows is recognised."""
    return blake2b(np.packbits(rows).tobytes(), digest_size=16).digest()


def _test(fit: Fit, grouping: Grouping | None, naming: Callable[[Side], str]) -> InequalityTest:
    sample = fit.sample
    step = fit.score.strata_model.step
    by_repetition = []
    for residuals in fit.repetitions():
        event = Event.at_level(residuals, 1)
        by_repetition.append((step * event.change, event.null_deviations(residuals)))

    labels: list[Any] = []
    too_small = []
    found = []
    for tested in _default_groups(fit, naming) if grouping is None else _given_groups(fit, grouping):
        if all(_has_enough_rows(fit, group) for group in tested.groups):
            labels.append(tested.label)
            found.append(_estimated(fit, tested, by_repetition))
        else:
            too_small.append(tested.label)
    if not labels:
        raise RefusalError(
            f"No group has {_ENOUGH}, so monotonicity cannot be tested. Use larger groups.",
            "too_few_rows",
            [sample.names.z],
        )

    values, errors, df = np.transpose(found, (2, 0, 1))
    index = pd.Index(labels, name="group", tupleize_cols=False)
    if grouping is not None and grouping.has_factors:
        index = index_of(labels, grouping.labels.names)
    table = Shares(values, errors, df.min(axis=1)).table(index)
    notes = []
    if grouping is not None and too_small:
        detail = f"A group needs {_ENOUGH}, so {len(too_small):,} of them were not tested"
        notes.append(UNTESTED_GROUPS(f"{detail}: {show(too_small)}.", safe_detail=f"{detail}."))
    verb = "lowers" if step > 0 else "raises"
    title = f"Test of monotonicity ({sample.names.z} never {verb} {sample.names.s})"
    return InequalityTest(table, fit.estimand("test", title, LEVEL), _remedies(fit, verb), notes=tuple(notes))


def _has_enough_rows(fit: Fit, group: Group) -> bool:
    """Say whether each arm of a group supports a standard error."""
    part = group.part
    for z in fit.layout.arms:
        rows = part.rows(z) & (part.s >= 0)
        if np.count_nonzero(rows) < MIN_CELL or any(np.ptp(codes[rows]) == 0 for codes in part.clusters.values()):
            return False
    return True


def _estimated(fit: Fit, tested: _Tested, by_repetition: list[tuple[Array, Array]]) -> list[tuple[float, float, float]]:
    """Return a group's share of movers, its error and its degrees of freedom, in each repetition."""
    with_units = cycle([(group.rows, group.units(fit)) for group in tested.groups])
    found = []
    for (changes, null_deviations), (rows, units) in zip(by_repetition, with_units, strict=False):
        share, error = share_and_error(units, changes[rows], null_deviations[rows])
        found.append((share, tested.inflation * error, units.df))
    return found


def _remedies(fit: Fit, verb: str) -> str:
    names = fit.sample.names
    return (
        f"At the 5 % level, {names.z} {verb} {names.s} for some people, unless {names.z} is confounded. "
        "StrataOddsRatio(1e4) lets the direction vary with the covariates, but do not trust its shares. For a group "
        f"that was known beforehand, give DefierRatio a function of the covariates that is 1e9 where {names.z} lowers "
        f"{names.s}, and 0 where it raises it. For bounds(), fit each group by itself, with its own direction."
    )
