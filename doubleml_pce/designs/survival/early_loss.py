"""The chance of being followed to a landmark, for someone who has no event before it.

Those who reach the landmark are weighted by its inverse. The errors take these weights as known, which is
conservative.
"""

from dataclasses import dataclass, replace

import numpy as np

from doubleml_pce.analyses.checks.voids import VoidFinder
from doubleml_pce.core.acceptance import EXTRAPOLATION
from doubleml_pce.core.limits import MIN_CELL
from doubleml_pce.core.notes import Note
from doubleml_pce.core.seeds import Stream, generator
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.clipping import floor_of
from doubleml_pce.crossfit.folds import draw_folds
from doubleml_pce.crossfit.losses import EDGE
from doubleml_pce.crossfit.nuisances.keys import key_of
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.values import read_amounts
from doubleml_pce.designs.survival.hazards import Hazard, Spans, for_bins
from doubleml_pce.designs.survival.reading import read_events
from doubleml_pce.designs.survival.reduction import hazard_table
from doubleml_pce.designs.survival.score import TimeGrid
from doubleml_pce.learners.adapters.sklearn_api import resolve

_BINS = 5
_FOLDS = 5
#: A richer model of the loss is used if it raises the held-out log likelihood by this much.
_CLEAR_GAIN = 2.0


@dataclass(frozen=True, eq=False)
class EarlyLoss(Hazard):
    """The probability of being censored in each bin before the landmark, in a sample whose event that is."""

    role = "ml_c"
    is_response = True
    may_be_constant = True

    @property
    def key(self) -> str:
        return f"{key_of(self.role, *self.levels)} before the landmark"

    def spans(self, sample: Sample, rows: Array) -> Spans:
        n_bins_at_risk, is_lost = self.follow(sample, rows)
        return Spans(np.zeros_like(n_bins_at_risk), n_bins_at_risk, is_lost)

    def subject(self, sample: Sample) -> str:
        return "the hazard of censoring"


def followed_to_landmark(sample: Sample, plan: Plan, landmark: float) -> tuple[Array, list[Note]]:
    """Return each row's chance, or 1 for all if it does not clearly depend on the arm or the covariates."""
    entry = _at_entry(sample, landmark)
    is_lost = np.asarray(entry.event) > 0
    if is_lost.sum() < MIN_CELL:
        return np.ones(len(sample)), []
    n_folds = min([_FOLDS, *entry.cluster_counts().values()])
    folds = draw_folds(entry, n_folds, generator(plan.seed or 0, Stream.SPLITS, 0, 0))
    plan = replace(plan, splits=[folds], params={}, external={}, seed=plan.seed or 0)
    grid = TimeGrid.of(entry.y[is_lost], landmark, _BINS)

    constant = EarlyLoss(grid=grid)
    chances = np.ones(len(sample))
    best = _log_likelihood(entry, constant, _hazards(entry, plan, [constant]))
    for models in _richer_models(entry, plan, grid):
        hazards = _hazards(entry, plan, models)
        if (likelihood := _log_likelihood(entry, constant, hazards)) > best + _CLEAR_GAIN:
            best = likelihood
            chances = np.prod(1 - hazards, axis=1)

    reaches = sample.rows()
    notes = _never_followed(entry, plan, reaches | is_lost, reaches, chances)
    return np.maximum(chances, floor_of(entry, plan, chances, reaches | is_lost, reaches)), notes


def _at_entry(sample: Sample, landmark: float) -> Sample:
    """Return everyone who entered the study, with censoring before the landmark as their event."""
    names = sample.names
    entered = np.asarray(sample.entry_weights) > 0
    left_out = entered & ~sample.rows()
    times = np.where(left_out, read_amounts(sample.table[names.y], required=entered), landmark)
    is_lost = left_out & (read_events(sample.table[names.event], entered) == 0)
    return replace(
        sample,
        y=times,
        s=np.zeros_like(sample.s),
        event=is_lost.astype(np.int32),
        weights=sample.entry_weights,
        exists=entered,
        seen=entered,
    )


def _richer_models(entry: Sample, plan: Plan, grid: TimeGrid) -> list[list[EarlyLoss]]:
    """Return each arm's frequencies and then, with covariates, each arm's learner."""
    arms = range(entry.names.n_arms)
    by_arm = [EarlyLoss(z, grid=grid) for z in arms]
    if not entry.x.shape[1]:
        return [by_arm]
    # Those who leave early may lack covariates, which only the built-in learners are sure to take.
    given = plan.cell_learners["ml_c"]
    learner = for_bins(resolve(given if isinstance(given, str) else "auto", "ml_c", binary=True))
    n_lost = np.bincount(entry.z, np.asarray(entry.event), len(arms))
    return [by_arm, [EarlyLoss(z, None, learner if n_lost[z] >= MIN_CELL else None, grid=grid) for z in arms]]


def _hazards(entry: Sample, plan: Plan, models: list[EarlyLoss]) -> Array:
    """Return each row's held-out hazards, with a column for each bin."""
    plan = plan.with_entries(models)
    is_learned = any(not model.closed_form for model in models)
    raw = fit_nuisances(entry, plan, undersmooth=False).predictions if is_learned else {}
    hazards = np.zeros((len(entry), len(models[0].grid)))
    for model in models:
        values, line_of_row = hazard_table(model, entry, plan, raw, 0)
        rows = model.rows(entry)
        hazards[rows] = values[line_of_row[rows]]
    return hazards


def _log_likelihood(entry: Sample, model: EarlyLoss, hazards: Array) -> float:
    """Return the log likelihood of the losses, summed over the effective rows."""
    _, n_bins_at_risk, is_lost = model.spans(entry, np.arange(len(entry)))
    bins = np.arange(1, hazards.shape[1] + 1)
    is_hit = is_lost[:, None] & (bins == n_bins_at_risk[:, None])
    by_bin = np.log(np.maximum(np.where(is_hit, hazards, 1 - hazards), EDGE)) * (bins <= n_bins_at_risk[:, None])
    weights = entry.weigh(np.ones(len(entry)))
    return float(weights @ by_bin.sum(axis=1) * weights.sum() / (weights @ weights))


def _never_followed(entry: Sample, plan: Plan, exposed: Array, reaches: Array, chances: Array) -> list[Note]:
    """Refuse a part of an arm in which everyone without an earlier event is lost."""
    names = entry.names
    for z in range(names.n_arms):
        if void := VoidFinder(entry, exposed & (entry.z == z), reaches).find(chances):
            finding = (
                f"With {names.cell(z)}, a group of {count(int(void.rows.sum()), 'row')}, {void.part:.0%} of those "
                "without an early event, has nobody who is followed to the landmark, so nobody can stand for them."
            )
            remedy = "Leave such people out of every arm, or choose an earlier landmark."
            return [plan.acceptance.refuse(EXTRAPOLATION, finding, remedy, [names.y, *void.columns], void.who)]
    return []
