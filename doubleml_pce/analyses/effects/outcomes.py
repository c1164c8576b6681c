"""Effects on further outcomes, and on ratios of their means. Only the outcome models are fitted anew."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.analyses.audit.removal import without_clear_bias
from doubleml_pce.analyses.audit.rival import Attempt
from doubleml_pce.analyses.base import ONLY_PLAIN_OUTCOME, Auditing, analysis
from doubleml_pce.analyses.checks.small_strata import share_warnings
from doubleml_pce.analyses.comparisons import across
from doubleml_pce.analyses.effects.scales import SCALE_TITLES, check_scale, effects, require_unit_interval
from doubleml_pce.analyses.instrument.possible import require_possible_means
from doubleml_pce.analyses.instrument.strength import require_strong_instrument
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.subgroups.grouping import Grouping, read_grouping, require_baseline
from doubleml_pce.analyses.subgroups.groups import (
    by_group,
    in_all_rows,
    in_groups,
    listed_groups,
    row_counts,
    small_group_warnings,
)
from doubleml_pce.analyses.subgroups.result import as_groups
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.text import count
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.data.further import Metric, with_other_outcome
from doubleml_pce.data.outcome import require_outcome
from doubleml_pce.data.sample import Sample
from doubleml_pce.results.estimand import DIFFERENCE, EFFECT, Estimand
from doubleml_pce.results.estimates import Estimates, joined
from doubleml_pce.results.labels import joined_index, stratum_index
from doubleml_pce.results.units.dominance import dominance_warnings

SMALL_DENOMINATOR = Symptom("small_denominator", "Small denominator")


_REFUSED = {
    "censoring": "The event codes belong to the fit's own outcome. Fit one model for each.",
    "visits": "Another outcome has dropout of its own. Fit one model for each.",
} | ONLY_PLAIN_OUTCOME


def outcome_samples(fit: Fit, metrics: Sequence[Metric]) -> dict[Hashable, Sample]:
    """Return the sample with each of the metrics' columns as its outcome. All are checked before any is fitted."""
    names = dict.fromkeys(chain.from_iterable(metric.columns for metric in metrics))
    samples = {name: with_other_outcome(fit.sample, name) for name in names}
    for sample in samples.values():
        require_outcome(sample, fit.cells)
    return samples


@analysis(refuses=_REFUSED, by_comparison=False, auditing=Auditing(refits=("ml_g",)))
def outcomes(
    fit: Fit, metrics: Sequence[Metric], samples: dict[Hashable, Sample], scale: str, groups: Any, checked: bool
) -> Estimates:
    """Estimate each metric's effect in each stratum, or in its groups. If ``checked``, a clear bias is taken out."""
    check_scale(scale)
    if groups is not None or scale != DIFFERENCE or any(len(metric.columns) > 1 for metric in metrics):
        require_strong_instrument(fit, "outcomes() with groups, a scale or a ratio metric")
    if scale == "odds_ratio":
        for metric in metrics:
            _require_odds(fit, metric, samples)
    grouping = None if groups is None else read_grouping(fit.sample, groups)
    if grouping is not None:
        for sample in samples.values():
            require_baseline(sample, grouping.columns)

    records = {}
    notes: list[Note] = []
    for name, sample in samples.items():
        if name == fit.sample.names.y:
            records[name] = fit
            continue
        records[name], messages = _refitted(replace(fit, sample=sample, models=None))
        for feature in fit.design.further:
            # Other people may lack this outcome than lack the fit's own.
            messages += feature.fit_notes(records[name])
        if checked:
            removal = without_clear_bias(Attempt.of(records[name]), f"the effect on {name!r}")
            records[name] = removal.reported.raw
            messages += removal.messages
        notes += messages
    return across(fit, _effects, metrics, records, scale, grouping)._noted(notes)


def _refitted(fit: Fit) -> tuple[Fit, list[Note]]:
    """Fit the models of a record's new outcome and of who has it, and keep those of Z, of S and of who has S."""
    sample = fit.sample
    design = fit.design
    plan = design.plan_for_outcome(fit.plan, sample, fit.cells)
    kept = {
        key: nuisance for key, nuisance in fit.plan.table.items() if not (nuisance.is_outcome or nuisance.is_response)
    }
    for feature in design.further:
        for nuisance in feature.nuisances(sample, design, plan.cell_learners):
            if nuisance.key in fit.plan.table:
                kept[nuisance.key] = fit.plan.table[nuisance.key]
            else:
                plan = plan.with_entries([*plan.table.values(), nuisance])
    fitted = fit_nuisances(sample, plan, fit.n_jobs, description=f"Outcome models of {sample.names.y}")
    predictions = {key: fit.predictions[key] for key in kept} | fitted.predictions
    whole_plan = replace(fit.plan.with_entries(kept.values()), table=plan.table | kept)
    return replace(fit, plan=whole_plan, predictions=predictions), fitted.messages


def _effects(
    comparison: Fit, metrics: Sequence[Metric], records: dict[Hashable, Fit], scale: str, grouping: Grouping | None
) -> Estimates:
    [label] = comparison.comparisons
    columns = {metric: [records[name].comparisons[label] for name in metric.columns] for metric in metrics}
    origin = replace(comparison.origin, outcome="each outcome")
    estimand = Estimand(
        f"Effect of {comparison.sample.names.z} on each outcome{SCALE_TITLES[scale]}", EFFECT, origin, scale
    )
    for record in records.values():
        require_possible_means(record.comparisons[label])
    if grouping is None:
        return _overall(comparison, columns, estimand)

    by_metric = {}
    notes = []
    for metric, (record, *divisor) in columns.items():
        by_metric[metric.label] = found = in_groups(record, grouping, by_group(estimand, grouping), *divisor)
        notes += _denominator_warnings(found.estimates.index[found.has_small_divisor & ~found.is_small], metric)
    result = joined({name: found.estimates for name, found in by_metric.items()}, (), "outcome")
    units = list(chain.from_iterable(found.units for found in by_metric.values()))
    is_small = np.concatenate([found.is_small for found in by_metric.values()])
    notes += dominance_warnings(result.index, units) + small_group_warnings(comparison, result.index[is_small])
    overall = _overall(comparison, columns, estimand) if grouping.has_factors else None
    return as_groups(result._noted(notes), np.tile(row_counts(comparison, grouping), (len(metrics), 1)), overall)


def _overall(comparison: Fit, columns: dict[Metric, list[Fit]], estimand: Estimand) -> Estimates:
    """Estimate each metric's effects in all rows, given the records of its columns."""
    index = stratum_index(comparison.strata)
    parts = {}
    notes = []
    for metric, (record, *divisor) in columns.items():
        if not divisor:
            parts[metric.label] = effects(record, estimand.scale)
            continue
        found = in_all_rows(record, estimand, *divisor)
        parts[metric.label] = found.estimates
        notes += _denominator_warnings(index[found.has_small_divisor & ~found.is_small], metric)
    units = [comparison.units(stratum) for stratum in comparison.strata]
    notes += [*dominance_warnings(index, units), *share_warnings(comparison)]
    return joined(parts, notes, level="outcome")._described(estimand)


def _require_odds(fit: Fit, metric: Metric, samples: dict[Hashable, Sample]) -> None:
    """Refuse a metric that can lie outside [0, 1], so that it has no odds."""
    remedy = "Use scale='ratio' or 'difference'."
    if len(metric.columns) == 1:
        require_unit_interval(replace(fit, sample=samples[metric.label]), "An odds ratio", remedy)
        return
    part, whole = (samples[name].y for name in metric.columns)
    n_outside = int((((part < 0) | (part > whole)) & fit.sample.rows()).sum())
    if n_outside:
        raise RefusalError(
            f"An odds ratio of {metric.label} needs {metric.columns[0]!r} to lie between 0 and {metric.columns[1]!r}, "
            f"but it does not in {count(n_outside, 'row')}. {remedy}",
            "outcome_range",
            metric.columns,
        )


def _denominator_warnings(unclear: pd.Index, metric: Metric) -> list[Note]:
    """Warn of the strata, or of their groups, in which a ratio metric's denominator is not clearly away from zero."""
    if unclear.empty:
        return []
    name = metric.columns[1]
    whose = listed_groups(unclear) if unclear.nlevels > 1 else " and ".join(unclear)
    detail = (
        f"the mean of {name!r} is not clearly away from zero for {whose}, so their intervals for "
        f"{metric.label} are wide or infinite. Report the two columns separately."
    )
    return [SMALL_DENOMINATOR(detail, columns=[name], concerns=joined_index({metric.label: unclear}))]
