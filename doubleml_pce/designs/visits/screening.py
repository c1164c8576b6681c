"""Refuse two kinds of dropout that nothing can make up for: by a strict rule, and on a value of the same visit.

Both checks use ``"glm"``, whatever the learners. A flexible one never predicts a chance of staying near 0.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from doubleml_pce.analyses.audit.leftover_basis import encoded_width
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.acceptance import EXTRAPOLATION
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note
from doubleml_pce.core.types import Array, Cell, GivenLearner
from doubleml_pce.designs.visits.chains import Chains, Learned
from doubleml_pce.designs.visits.nuisances import step_key
from doubleml_pce.designs.visits.people import some_people
from doubleml_pce.designs.visits.refitting import attendance_of
from doubleml_pce.designs.visits.refusals import refusing_at
from doubleml_pce.designs.visits.steps import Taught
from doubleml_pce.learners.adapters.sklearn_api import features_for, predict, resolve, train

#: People without a chance to stay are refused if they hold over this part of a cell, and under this part stayed.
_MATTERS = 0.05
#: A value of the same visit is tested among so many people or more, and refused beyond so many standard errors.
_FEWEST_TESTED = 20
_CLEAR = 3.5
#: Of a factor, so many levels are tested.
_MOST_LEVELS = 10
#: A half must have so many people for each column of the covariates.
_PEOPLE_A_COLUMN = 4


def screen(unfitted: Sequence[Fit]) -> list[Note]:
    """Refuse either kind of dropout at any visit. Return the remarks on what the user has accepted."""
    memory: dict[bytes, Taught] = {}
    notes = []
    for fit in unfitted:
        n_people = int(fit.sample.rows().sum())
        if not fit.sample.is_incomplete or n_people < 2 * _PEOPLE_A_COLUMN * encoded_width(fit.sample.x):
            continue
        cells = fit.cells
        chains = Chains(_on_halves(fit), attendance_of(fit), 0, Learned({}, {}), memory)
        chains.learn_s()
        chains.learn_staying(cells)
        with refusing_at(chains.attendance):
            for cell in cells:
                notes += _refuse_withdrawal(chains, cell)
            for cell in cells:
                _refuse_same_visit(chains, cell)
    return notes[:1]


def _on_halves(fit: Fit) -> Fit:
    order = np.random.default_rng(0).permutation(len(fit.sample))
    first, second = np.sort(order[::2]), np.sort(order[1::2])
    learners: dict[str, GivenLearner] = dict.fromkeys(fit.plan.cell_learners, "glm")
    splits = [[(first, second), (second, first)]]
    return replace(fit, plan=replace(fit.plan, cell_learners=learners, splits=splits, has_fixed_threshold=True))


def _masses(chains: Chains, cell: Cell) -> Array:
    """Return each person's sampling weight times their chance of being in a cell."""
    z, s = cell
    filled = chains.teacher.held_out(chains.filled_s)
    never_came = chains.attendance.step_of_s(0).leaves
    filled = np.where(never_came, chains.learned.predictions[step_key(0, "ml_r", z)], filled)
    return chains.sample.weigh(chains.sample.rows(z) * (filled if s else 1 - filled))


def _refuse_withdrawal(chains: Chains, cell: Cell) -> list[Note]:
    sample = chains.sample
    plan = chains.fit.plan
    attendance = chains.attendance
    masses = _masses(chains, cell)
    had_no_chance = np.zeros(len(sample), dtype=bool)
    stayed = np.zeros(len(sample), dtype=bool)
    mass_by_step = np.zeros(max(attendance.visit, attendance.s_visit))
    for levels, number, step in attendance.steps(sample, cell[:1], [cell]):
        chances = chains.learned.predictions.get(step_key(number, "ml_c", *levels), 1.0)
        is_remote = step.exposed & (chances <= plan.config.clipping_threshold)
        had_no_chance |= is_remote
        stayed |= is_remote & step.stays
        mass_by_step[number] += masses @ is_remote
    part = masses @ had_no_chance / masses.sum()
    if part <= _MATTERS or masses @ stayed >= _MATTERS * (masses @ had_no_chance):
        return []
    names = sample.names
    after = attendance.panel.schedule.name(int(mass_by_step.argmax()))
    finding = (
        f"There is no overlap between those who leave and those who stay. With {names.cell(*cell)}, {part:.0%} of the "
        f"people had no chance to stay, most of them after {after}, so their outcome is an extrapolation."
    )
    remedy = (
        "If a rule withdrew them, make that withdrawal the S: 1 until it and 0 from it on, with s_absorbing=0. If "
        "the covariates decided, leave such people out of every arm."
    )
    who = f"They are {some_people(had_no_chance & (masses > 0), sample.table.index)}."
    return [plan.acceptance.refuse(EXTRAPOLATION, finding, remedy, [names.y], who)]


def _refuse_same_visit(chains: Chains, cell: Cell) -> None:
    sample = chains.sample
    attendance = chains.attendance
    panel = attendance.panel
    masses = _masses(chains, cell)
    measured = attendance.measured[cell[1]]
    for visit in range(1, attendance.visit + 1):
        for name, column, has_value in _values_beside_outcome(chains, cell[1], visit):
            tested = has_value & attendance.is_used(visit) & measured[visit - 1] & (masses > 0)
            if tested.sum() < _FEWEST_TESTED or measured[visit, tested].all():
                continue
            x = sample.x.join(panel.history(visit - 1, tested, sample.x.columns))[tested]
            of_staying = _residuals(x, measured[visit, tested], masses[tested])
            for values in _as_numbers(column[tested]):
                products = masses[tested] * of_staying * _residuals(x, values, masses[tested])
                if abs(products.sum()) > _CLEAR * np.linalg.norm(products):
                    raise _same_visit(chains, cell, name, visit, tested & ~measured[visit])


def _values_beside_outcome(chains: Chains, level: int, visit: int) -> Iterator[tuple[Hashable, pd.Series, Array]]:
    """Yield each column of a visit other than the outcome, with a mark of those for whom it says something."""
    names = chains.sample.names
    for name, column in chains.attendance.panel.values_at(visit).items():
        if name == names.s:
            yield name, column, chains.attendance.has_news_of_s(level, visit)
        elif name != names.y:
            yield name, column, column.notna().to_numpy()


def _as_numbers(column: pd.Series) -> list[Array]:
    if pd.api.types.is_numeric_dtype(column):
        return [column.to_numpy(dtype=float)]
    return [(column == level).to_numpy(dtype=float) for level in column.value_counts().index[:_MOST_LEVELS]]


def _residuals(x: pd.DataFrame, values: Array, weights: Array) -> Array:
    """Return what a regression leaves of some values. Where it leaves only rounding errors, that is exactly 0."""
    values = values.astype(float)
    if not np.ptp(values):
        return np.zeros(len(values))
    residuals = values - np.average(values, weights=weights)
    if x.shape[1]:
        learner = resolve("glm", "ml_g", binary=bool(np.isin(values, (0, 1)).all()))
        features = features_for(learner, x)
        residuals = values - predict(train(learner, features, values, weights, None), features)
    return np.where(np.abs(residuals) > 1e-4 * values.std(), residuals, 0.0)


def _same_visit(chains: Chains, cell: Cell, name: Hashable, visit: int, passed_over: Array) -> RefusalError:
    sample = chains.sample
    names = sample.names
    return RefusalError(
        f"With {names.cell(*cell)}, {name!r} at {chains.attendance.panel.schedule.name(visit)} predicts who lacks "
        f"{names.y!r} from that same visit on: {some_people(passed_over, sample.table.index)}. Hardly anyone like "
        "them returns, so nobody can stand for them. With strata=, choose strata that are not seen there. Or, if you "
        f"think that those values say nothing of {names.y!r}, blank {name!r} wherever {names.y!r} is missing.",
        "same_visit",
        [name],
    )
