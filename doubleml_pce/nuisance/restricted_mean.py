"""Reduce fitted hazards to what the score needs: one mean, one chance of being followed and one residual a row."""

from typing import Any

import numpy as np
from scipy.special import entr

from doubleml_pce._types import Array, Cell
from doubleml_pce.data.sample import Sample
from doubleml_pce.design.keys import key_of, residual_key
from doubleml_pce.nuisance.hazards import Hazard
from doubleml_pce.nuisance.losses import EDGE
from doubleml_pce.nuisance.plan import Plan
from doubleml_pce.scores.censoring import Payoff, expected, residual_sums, staying


def _hazard(entry: Any, sample: Sample, plan: Plan, raw: dict[str, Array], rep: int) -> tuple[Array, Array]:
    """Return a table of hazards by bin, and each row's line in it. Without covariates a fold needs only one line."""
    if not entry.closed_form:
        return raw[entry.key][:, rep], np.arange(len(sample))
    which = np.empty(len(sample), dtype=int)
    for number, (_, test) in enumerate(plan.splits[rep]):
        which[test] = number
    return np.array([entry.frequencies(sample, training) for training, _ in plan.splits[rep]]), which


def reduce_cell(
    sample: Sample, plan: Plan, raw: dict[str, Array], cell: Cell, payoffs: list[Payoff]
) -> list[dict[str, Array]]:
    """Return a cell's predictions for each outcome: Q_0, G_K and the sum in the residual, one column a repetition."""
    keys = key_of("ml_g", *cell), key_of("ml_c", *cell), residual_key(cell)
    event: Any = plan.table[keys[0]]
    grid, rows, codes = event.grid, np.flatnonzero(event.rows(sample)), np.asarray(sample.event)
    at_risk, ended = grid.follow(sample.y[rows], codes[rows])
    reduced = [{key: np.zeros((len(sample), len(plan.splits)), order="F") for key in keys} for _ in payoffs]
    for rep in range(len(plan.splits)):
        (hazard, which), (lost, _) = (_hazard(plan.table[key], sample, plan, raw, rep) for key in keys[:2])
        cause = plan.table.get(f"{keys[0]} cause")
        share = 1.0 if cause is None else _hazard(cause, sample, plan, raw, rep)[0]
        followed, (lines, own) = staying(lost), np.unique(which[rows], return_inverse=True)
        clipped = np.maximum(followed[lines], plan.config.clipping_threshold)
        for payoff, found in zip(payoffs, reduced, strict=True):
            q = expected(hazard, share * grid.means(payoff.at(grid.times)), payoff.otherwise)
            paid = payoff.at(sample.y[rows]) * (payoff.cause is None or codes[rows] == payoff.cause)
            found[keys[0]][:, rep], found[keys[1]][:, rep] = q[which, 0], followed[which, -1]
            found[keys[2]][rows, rep] = residual_sums(q[lines], clipped, own, at_risk, ended, paid)
    return reduced


def reduced(
    sample: Sample, plan: Plan, raw: dict[str, Array]
) -> tuple[dict[str, Array], dict[str, tuple[Array, float]]]:
    """Return the predictions for the restricted mean time in place of any hazards, and their losses and gains."""
    entries = [entry for entry in plan.table.values() if isinstance(entry, Hazard)]
    predictions = {key: raw.get(key, np.empty(0)) for key in plan.table}
    for entry in entries:
        if entry.role == "ml_g":
            cell = entry.levels[0], entry.levels[1]
            predictions |= reduce_cell(sample, plan, raw, cell, [entry.grid.restricted_time])[0]
    return raw | predictions, {entry.key: _judge(entry, sample, plan, raw) for entry in entries}


def _judge(entry: Hazard, sample: Sample, plan: Plan, raw: dict[str, Array]) -> tuple[Array, float]:
    """Return the log loss over all lines and the gain over a constant, without writing the lines out."""
    rows = np.flatnonzero(entry.rows(sample))
    (_, stop, hit), weights = entry.spans(sample, rows), sample.weigh(np.ones(len(sample)))[rows]
    lines, losses = max(float(weights @ stop), 1e-300), np.empty((len(plan.splits), 1))
    for rep in range(len(plan.splits)):
        hazard, which = _hazard(entry, sample, plan, raw, rep)
        used, own = np.unique(which[rows], return_inverse=True)
        hazard = np.clip(hazard[used], EDGE, 1 - EDGE)
        quiet = np.c_[np.zeros(len(used)), np.cumsum(np.log1p(-hazard), axis=1)]
        losses[rep] = -weights @ (quiet[own, stop - hit] + hit * np.log(hazard[own, stop - 1])) / lines
    rate = weights @ hit / lines
    return losses, float(1 - losses.mean() / (entr(rate) + entr(1 - rate))) if 0 < rate < 1 else 0.0
