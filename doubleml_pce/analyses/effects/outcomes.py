"""Effects on further outcomes, and on ratios of their means. Only the outcome models are fitted anew."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, repeat

import numpy as np
from scipy import sparse

from doubleml_pce.analyses.audit.removal import without_clear_bias
from doubleml_pce.analyses.audit.rival import Attempt
from doubleml_pce.analyses.base import ONLY_PLAIN_OUTCOME, Auditing, analysis
from doubleml_pce.analyses.checks.small_strata import CLEARLY_POSITIVE, share_warnings
from doubleml_pce.analyses.comparisons import across
from doubleml_pce.analyses.effects.probabilities import mean_rule, treated_minus_control
from doubleml_pce.analyses.effects.scales import effects, means
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.data.further import Metric, with_other_outcome
from doubleml_pce.data.outcome import require_outcome
from doubleml_pce.data.sample import Sample
from doubleml_pce.results.estimand import EFFECT, Estimand
from doubleml_pce.results.estimates import Estimates, joined
from doubleml_pce.results.labels import stratum_index
from doubleml_pce.results.units.base import ratio
from doubleml_pce.results.units.dominance import dominance_warnings

SMALL_DENOMINATOR = Symptom("small_denominator", "Small denominator")


_REFUSED = {
    "censoring": "The event codes belong to the fit's own outcome. Fit one model for each."
} | ONLY_PLAIN_OUTCOME


def outcome_samples(fit: Fit, metrics: Sequence[Metric]) -> dict[Hashable, Sample]:
    """Return the sample with each of the metrics' columns as its outcome. All are checked before any is fitted."""
    names = dict.fromkeys(chain.from_iterable(metric.columns for metric in metrics))
    samples = {name: with_other_outcome(fit.sample, name) for name in names}
    for sample in samples.values():
        require_outcome(sample, fit.cells)
    return samples


@analysis(refuses=_REFUSED, by_comparison=False, auditing=Auditing(refits=("ml_g",)))
def outcomes(fit: Fit, metrics: Sequence[Metric], samples: dict[Hashable, Sample], checked: bool) -> Estimates:
    """Estimate each metric's effect in each stratum. If ``checked``, a clear bias is taken out."""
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
    return across(fit, _effects, metrics, records)._noted(notes)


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


def _effects(comparison: Fit, metrics: Sequence[Metric], records: dict[Hashable, Fit]) -> Estimates:
    [label] = comparison.comparisons
    parts = {}
    notes = []
    for metric in metrics:
        of_columns = [records[name].comparisons[label] for name in metric.columns]
        if len(of_columns) == 1:
            parts[metric.label] = effects(of_columns[0])
        else:
            divisors = means(of_columns[1])
            notes += _denominator_warnings(of_columns[1], divisors, metric)
            parts[metric.label] = _ratio_effects(of_columns[0], of_columns[1], divisors)
    units = [comparison.units(stratum) for stratum in comparison.strata]
    notes += [*dominance_warnings(stratum_index(comparison.strata), units), *share_warnings(comparison)]
    origin = replace(comparison.origin, outcome="each outcome")
    estimand = Estimand(f"Effect of {comparison.sample.names.z} on each outcome", EFFECT, origin)
    return joined(parts, notes, level="outcome")._described(estimand)


def _ratio_effects(numerator: Fit, denominator: Fit, divisors: Estimates) -> Estimates:
    """Estimate the effects on a ratio of two means, of which the second are the ``divisors``, by (stratum, arm).

    The stratum's share cancels in each arm, so what a ratio divides by is the stratum's total of the second column.
    """
    sample = numerator.sample
    units = [numerator.units(stratum) for stratum, _ in divisors.index]
    # A robust set needs a positive denominator, and a ratio is the same if both of its parts change their sign.
    signs = np.where(divisors.coef < 0, -1, 1)

    def totals(record: Fit, rep: int) -> Iterator[Array]:
        residuals = record.residuals(rep)
        for (stratum, arm), sign in zip(divisors.index, signs, strict=True):
            yield sign * record.score.of(residuals, stratum).phi(arm)

    def estimated(top: Fit, bottom: Fit | None) -> Estimates:
        solved = []
        for rep in range(numerator.n_rep):
            below = repeat(np.ones(len(sample))) if bottom is None else totals(bottom, rep)
            solved.append(map(partial(ratio, sample), totals(top, rep), below))
        return Estimates(divisors.index, *numerator.collect(units, solved), numerator.effect())

    of_events = mean_rule(numerator).combine(sparse.diags_array(1 / divisors.coef))
    by_arm = estimated(numerator, denominator)._ruled(of_events)
    by_arm = by_arm._over(estimated(denominator, None), np.arange(len(units)))
    differences = treated_minus_control(len(numerator.strata)).toarray()
    return by_arm._combine(differences, stratum_index(numerator.strata), numerator.effect())


def _denominator_warnings(record: Fit, found: Estimates, metric: Metric) -> list[Note]:
    """Refuse a denominator whose mean is zero, and warn of one that is not clearly away from it."""
    name = metric.columns[1]
    for (stratum, arm), values in zip(found.index, found.all_coef, strict=True):
        if (values == 0).any():
            raise RefusalError(
                f"The mean of {name!r} is 0 for {stratum} under {record.arm_name(arm)}, so {metric.label} is undefined "
                "there. Leave them out of strata, or ask for the two columns separately.",
                "zero_denominator",
                [name],
            )
    unclear = found.index[np.abs(found.coef) < CLEARLY_POSITIVE * found.se].get_level_values("stratum").unique()
    if unclear.empty:
        return []
    detail = (
        f"the mean of {name!r} is not clearly away from zero for {' and '.join(unclear)}, so their intervals for "
        f"{metric.label} are wide or infinite. Report the two columns separately."
    )
    return [SMALL_DENOMINATOR(detail, columns=[name], concerns=[(metric.label, stratum) for stratum in unclear])]
