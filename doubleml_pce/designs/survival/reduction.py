"""Reduce fitted hazards to what the score needs: one mean, one chance of being followed and one residual a row."""

from typing import NamedTuple

import numpy as np
from scipy.special import entr

from doubleml_pce.core.types import Array, Cell
from doubleml_pce.crossfit.clipping import floor_of
from doubleml_pce.crossfit.losses import EDGE
from doubleml_pce.crossfit.nuisances.keys import key_of, residual_key
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.survival.hazards import CauseShare, EventHazard, Hazard, cause_key
from doubleml_pce.designs.survival.score import Payoff, expected, residual_sums, staying


class _HazardTable(NamedTuple):
    """Hazards with one column a bin. Without covariates, all rows of a fold share one line of the table."""

    values: Array
    line_of_row: Array


def _hazard(plan: Plan, key: str) -> Hazard:
    hazard = plan.table[key]
    assert isinstance(hazard, Hazard)
    return hazard


def hazard_table(hazard: Hazard, sample: Sample, plan: Plan, raw: dict[str, Array], rep: int) -> _HazardTable:
    """Return one repetition's held-out hazards, whether they were learned or are plain frequencies."""
    if not hazard.closed_form:
        return _HazardTable(raw[hazard.key][:, rep], np.arange(len(sample)))
    fold_of_row = np.empty(len(sample), dtype=int)
    by_fold = []
    for fold, (training, test) in enumerate(plan.splits[rep]):
        fold_of_row[test] = fold
        by_fold.append(hazard.without_model(sample, training))
    return _HazardTable(np.array(by_fold), fold_of_row)


def reduce_cell(
    sample: Sample, plan: Plan, raw: dict[str, Array], cell: Cell, payoffs: list[Payoff]
) -> list[dict[str, Array]]:
    """Return a cell's predictions for each outcome: Q_0, G_K and the sum in the residual, one column a repetition.

    ``raw`` holds the predicted hazards of every bin. All the outcomes must be about the same cause.
    """
    event = _hazard(plan, key_of("ml_g", *cell))
    censoring = _hazard(plan, key_of("ml_c", *cell))
    grid = event.grid
    rows = np.flatnonzero(event.rows(sample))
    n_bins_at_risk, has_event = event.follow(sample, rows)
    n_rep = len(plan.splits)
    keys = (event.key, censoring.key, residual_key(cell))
    shape = (len(sample), n_rep)
    by_payoff: list[dict[str, Array]] = [{key: np.zeros(shape, order="F") for key in keys} for _ in payoffs]

    for rep in range(n_rep):
        hazards, line_of_row = hazard_table(event, sample, plan, raw, rep)
        followed = staying(hazard_table(censoring, sample, plan, raw, rep).values)
        cause_shares: float | Array = 1.0
        if payoffs[0].cause is not None:
            cause_shares = hazard_table(_hazard(plan, cause_key(*cell)), sample, plan, raw, rep).values
        # Only the cell's rows have a residual, so only their lines are summed.
        lines, position = np.unique(line_of_row[rows], return_inverse=True)
        is_at_risk_last = np.zeros(len(sample), dtype=bool)
        is_at_risk_last[rows] = n_bins_at_risk == len(grid)
        # Only those without an earlier event could have been followed into the last bin.
        exposed = event.rows(sample) * np.prod(1 - hazards[:, :-1], axis=1)[line_of_row]
        floor = floor_of(sample, plan, followed[line_of_row, -1], exposed, is_at_risk_last)
        clipped = np.maximum(followed[lines], floor)

        for payoff, predictions in zip(payoffs, by_payoff, strict=True):
            q = expected(hazards, cause_shares * grid.means(payoff.at(grid.times)), payoff.otherwise)
            paid = payoff.at(sample.y[rows])
            if payoff.cause is not None:
                paid = paid * (np.asarray(sample.event)[rows] == payoff.cause)
            residuals = residual_sums(q[lines], clipped, position, n_bins_at_risk, has_event, paid)
            predictions[event.key][:, rep] = q[line_of_row, 0]
            predictions[censoring.key][:, rep] = followed[line_of_row, -1]
            predictions[residual_key(cell)][rows, rep] = residuals
    return by_payoff


def reduced(
    sample: Sample, plan: Plan, raw: dict[str, Array], payoff: Payoff
) -> tuple[dict[str, Array], dict[str, tuple[Array, float]]]:
    """Return the predictions for one outcome in place of any hazards, and their losses and gains."""
    hazards = [nuisance for nuisance in plan.table.values() if isinstance(nuisance, Hazard)]
    # A hazard in closed form has no predictions yet, but keeps its place in the order of the table.
    predictions = {key: raw.get(key, np.empty(0)) for key in plan.table}
    for hazard in hazards:
        if isinstance(hazard, EventHazard):
            z, s = hazard.levels
            [of_cell] = reduce_cell(sample, plan, raw, (z, s), [payoff])
            predictions |= of_cell
        elif isinstance(hazard, CauseShare):
            predictions[hazard.key] = _mean_over_bins(hazard, sample, plan, raw)
    losses = {hazard.key: _loss_and_gain(hazard, sample, plan, raw) for hazard in hazards}
    return raw | predictions, losses


def _mean_over_bins(hazard: Hazard, sample: Sample, plan: Plan, raw: dict[str, Array]) -> Array:
    tables = (hazard_table(hazard, sample, plan, raw, rep) for rep in range(len(plan.splits)))
    return np.column_stack([values.mean(axis=1)[line_of_row] for values, line_of_row in tables])


def _loss_and_gain(hazard: Hazard, sample: Sample, plan: Plan, raw: dict[str, Array]) -> tuple[Array, float]:
    """Return the log loss over all records and the gain over a constant, without writing the records out."""
    rows = np.flatnonzero(hazard.rows(sample))
    start, stop, hit = hazard.spans(sample, rows)
    weights = sample.weigh(np.ones(len(sample)))[rows]
    n_records = max(float(weights @ (stop - start)), 1e-300)
    losses = np.empty((len(plan.splits), 1))
    for rep in range(len(plan.splits)):
        values, line_of_row = hazard_table(hazard, sample, plan, raw, rep)
        lines, position = np.unique(line_of_row[rows], return_inverse=True)
        values = np.clip(values[lines], EDGE, 1 - EDGE)
        log_no_hit_before = np.c_[np.zeros(len(lines)), np.cumsum(np.log1p(-values), axis=1)]
        log_likelihoods = log_no_hit_before[position, stop - hit] + hit * np.log(values[position, stop - 1])
        log_likelihoods -= log_no_hit_before[position, start]
        losses[rep] = -weights @ log_likelihoods / n_records
    rate = weights @ hit / n_records
    if not 0 < rate < 1:
        return losses, 0.0
    constant_loss = entr(rate) + entr(1 - rate)
    return losses, float(1 - losses.mean() / constant_loss)
