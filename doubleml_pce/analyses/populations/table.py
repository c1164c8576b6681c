"""Carry the effects over to a table of other people, who are independent of the study's.

The plug-in part of the score is averaged over the table. Its correction is averaged over the study, weighted to
resemble the table.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from doubleml_pce.analyses.base import (
    ONLY_DISCRETE_S,
    ONLY_IN_MEMORY,
    ONLY_ONE_VISIT,
    ONLY_STRONG_INSTRUMENT,
    Auditing,
    analysis,
)
from doubleml_pce.analyses.checks.small_strata import small_share_warnings
from doubleml_pce.analyses.checks.voids import MATTERS, VoidFinder
from doubleml_pce.analyses.comparisons import across
from doubleml_pce.analyses.effects.probabilities import events_of, rule_of_other_means, treated_minus_control
from doubleml_pce.analyses.effects.quantities import MEANS, SHARES, Quantity
from doubleml_pce.analyses.effects.shares import share_rule
from doubleml_pce.analyses.instrument.assumed import restricted
from doubleml_pce.analyses.populations.membership import membership, predicted_for_table, with_table
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.acceptance import EXTRAPOLATION
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.limits import MIN_CELL
from doubleml_pce.core.notes import Note
from doubleml_pce.core.symptoms import OVERLAP
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array, GivenLearner
from doubleml_pce.crossfit.clipping import floor_of
from doubleml_pce.crossfit.nuisances.keys import TREATMENT
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.crossfit.plan_checks import require_weight_support
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.target_table import TargetTable
from doubleml_pce.learners.adapters.sklearn_api import resolve
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.influence import Influence
from doubleml_pce.results.intervals.wald import WALD, Wald
from doubleml_pce.results.labels import stratum_index
from doubleml_pce.results.units.base import nonzero

#: People are remote from the study if they are this much as common in it as in the table, or less.
_REMOTE = 0.01
#: A table may be short, so fewer rows than usual show that a void in it is clear.
_STUDY_ROWS_BESIDE = 10


@dataclass(frozen=True, eq=False)
class _Target:
    """The other people."""

    #: The record of the study's rows followed by the table's. Only the table's have real predictions.
    both: Fit
    #: The weights of the table's rows.
    weights: Array
    #: For each of the study's rows and each repetition, the density of the table over that of the study.
    omega: Array


@analysis(
    "target",
    refuses=ONLY_DISCRETE_S | ONLY_IN_MEMORY | ONLY_ONE_VISIT | ONLY_STRONG_INSTRUMENT,
    by_comparison=False,
    auditing=Auditing(refits=("ml_g", "ml_r"), learner="ml_t"),
)
def transported(fit: Fit, read: TargetTable, quantity: Quantity, ml_t: GivenLearner | None) -> Estimates:
    """Estimate the effects, shares or means among the people of a table."""
    _require_predictable(fit)
    if fit.models is None:
        raise RefusalError(
            "target() needs the fitted models for a table. Apply fit(store_models=True) first.", "models_not_stored"
        )
    sample = fit.sample
    both, plan = with_table(sample, fit.plan, read)
    learner = resolve(fit.plan.cell_learners["ml_r"] if ml_t is None else ml_t, "ml_t", binary=True)
    require_weight_support(both, {"ml_t": learner})
    chances, messages = membership(both, plan, learner, fit.n_jobs)

    is_table = np.arange(len(both)) >= len(sample)
    scale = len(sample) / len(read.weights)
    # For each repetition, the density of the study over that of the table. The score divides by it.
    presence = ((1 - chances) / np.maximum(scale * chances, 1e-300)).T
    messages += _overlap_notes(both, plan, is_table, np.median(presence, axis=0))
    floor = floor_of(both, plan, presence, scale * is_table, both.rows() & ~is_table)
    omega = 1 / np.maximum(presence, floor).T

    predictions = predicted_for_table(both, plan, fit.models, fit.predictions)
    record = replace(fit, sample=both, plan=plan, predictions=predictions, balancer=None, normalize_ipw=False)
    result = across(fit, _in_table, _Target(record.reduced(), read.weights, omega[: len(sample)]), quantity)
    return result._with(notes=tuple(messages))._noted(result.notes)


def _require_predictable(fit: Fit) -> None:
    """Refuse a fit that does not say what its score would be for other people."""
    # The audit keeps its hazards like external predictions, but it has their models.
    given = [fit.plan.table[key] for key in fit.plan.external]
    external = [nuisance.key for nuisance in given if nuisance.role != TREATMENT and not nuisance.is_hazard]
    if external:
        raise RefusalError(
            f"target() cannot carry the external predictions {external} over to a table. Fit with learners.",
            "external_not_refitted",
        )
    for model in fit.score.models:
        if by_row := [name for name, value in model.parameters.items() if np.ndim(value)]:
            raise RefusalError(
                f"target() cannot carry {by_row[0]} over to a table, since it has one value a row of the study. Give "
                f"{type(model).__name__} a number.",
                "parameter_by_row",
            )


def _overlap_notes(both: Sample, plan: Plan, is_table: Array, presence: Array) -> list[Note]:
    """Refuse a part of the table that has nobody like it in the study. Return a note on one that has few."""
    is_study = both.rows() & ~is_table
    remedy = "Narrow the table to the kinds of people that the study has."
    finder = VoidFinder(both, both.rows(), is_study, partial(both.mean, rows=is_table), _STUDY_ROWS_BESIDE)
    if void := finder.find(presence):
        finding = (
            f"A group of {count(int(void.rows.sum()), 'row')}, {void.part:.0%} of the table, has nobody like it in "
            "the study, so an effect in the table is an extrapolation."
        )
        return [plan.acceptance.refuse(EXTRAPOLATION, finding, remedy, void.columns, void.who)]
    is_remote = presence <= _REMOTE
    part = both.mean(is_remote, is_table)
    n_alike = int((is_remote & is_study).sum())
    if part <= MATTERS or n_alike >= MIN_CELL:
        return []
    detail = (
        f"{part:.0%} of the table has only {count(n_alike, 'row')} like it in the study. For such people the result "
        f"rests on the outcome model. {remedy}"
    )
    return [OVERLAP(detail)]


def _in_table(fit: Fit, target: _Target, quantity: Quantity) -> Estimates:
    plain = quantity.estimate(fit)
    result = _estimates(fit, target, quantity, plain.index)
    sizes = _estimates(fit, target, SHARES, fit.sizes.index)
    estimand = plain._estimand.among("table", f"in another table of {len(target.weights):,} people")
    notes = [*plain.notes, *small_share_warnings(sizes, fit, "in the table")]
    result = result._described(estimand)._ruled(_rule(fit, target, quantity, result))._noted(notes)
    return result if quantity is SHARES else restricted(fit, result._over(sizes))


def _rule(fit: Fit, target: _Target, quantity: Quantity, result: Estimates) -> Wald:
    """Return the rule for the intervals. Effective sample sizes are those of the study, weighted like the table."""
    weights = fit.sample.weigh(target.omega.mean(axis=1))
    reweighted = replace(fit, sample=replace(fit.sample, weights=weights / weights.mean()), balancer=None)
    if quantity is SHARES:
        model = fit.score.strata_model
        return share_rule(result, reweighted.sample, fit.layout, model, reweighted.repetitions())
    if events_of(fit) is None:
        return WALD
    if quantity is MEANS:
        return rule_of_other_means(reweighted, result)
    means = _estimates(fit, target, MEANS, stratum_index(fit.strata, [0, 1], "arm"))
    return rule_of_other_means(reweighted, means).combine(treated_minus_control(len(fit.strata)))


def _estimates(fit: Fit, target: _Target, quantity: Quantity, index: pd.Index) -> Estimates:
    sample = fit.sample
    [label] = fit.comparisons
    both = target.both.comparisons[label]
    units = quantity.units(fit, index)
    n_study_units = max(of_estimate.count for of_estimate in units)
    n_table = len(target.weights)
    n_units = n_study_units + n_table
    values = np.empty((len(index), fit.n_rep))
    influence = np.empty((fit.n_rep, len(index), n_units))

    for rep, residuals in enumerate(fit.repetitions()):
        whole = quantity.parts(fit, residuals, index)
        plug_in = quantity.parts(fit, residuals.unobserved(), index)
        of_table = quantity.parts(both, both.residuals(rep).take(slice(len(sample), None)), index)
        for position, parts in enumerate(zip(whole, plug_in, of_table, strict=True)):
            # Each of these has a row for the numerator and one for the denominator.
            in_study = target.omega[:, rep] * np.subtract(parts[0], parts[1])
            in_table = np.array(parts[2])
            numerator, denominator = sample.weigh(in_study).mean(axis=1) + (in_table * target.weights).mean(axis=1)
            value = numerator / nonzero(denominator)
            study_psi = (in_study[0] - value * in_study[1]) / denominator
            table_psi = (in_table[0] - value * in_table[1]) / denominator
            study_psi -= sample.mean(study_psi)
            table_psi -= np.mean(target.weights * table_psi)

            values[position, rep] = value
            by_unit = units[position].influence(study_psi, n_study_units)
            influence[rep, position, :n_study_units] = by_unit * n_units / n_study_units
            influence[rep, position, n_study_units:] = target.weights * table_psi * n_units / n_table
    df = np.array([of_estimate.df for of_estimate in units], dtype=float)
    return Estimates(index, values, Influence(influence, fit.plan.seed, df), fit.effect())
