"""Check that every kind of person occurs in every arm."""

import numpy as np

from doubleml_pce.analyses.checks.voids import MATTERS, Void, VoidFinder
from doubleml_pce.analyses.comparisons import across
from doubleml_pce.analyses.populations.named import in_named_population
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.acceptance import EXTRAPOLATION
from doubleml_pce.core.limits import MIN_CELL
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.symptoms import OVERLAP
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.clipping import clipped_rows
from doubleml_pce.data.sample import Sample
from doubleml_pce.results.units.base import ratio
from doubleml_pce.scores.residuals import arm_weights

CLIPPED = Symptom("clipped", "Clipped at your threshold", quotes_rows=False)

#: A chance is remote if it is at most this part of the event's overall rate.
_REMOTE = 0.02
#: The rows with such chances must have under this part of the events that the overall rate would give them.
_BORNE_OUT = 0.1
#: An arm's weights fall short if they stand for no more than this part of the sample, by so many standard errors.
_SHORT = 0.9
_CLEAR = 4.0
_OVERLAP_POPULATION = 'See plot_overlap(). target("overlap") gives the effects among people who could be in either arm.'


def overlap_notes(fit: Fit) -> list[Note]:
    """Refuse a part of the sample that has nobody in an arm. Return the notes on one that has few."""
    if voids := _voids(fit):
        return [_refuse(fit, voids)]
    return _threshold_notes(fit) or across(fit, _scarcity_notes)


def scarcity(sample: Sample, exposed: Array, happened: Array, chances: Array) -> tuple[float, int] | None:
    """Return the part of the rows whose chance is remote and its number of events, if it matters and they are few."""
    rate = sample.mean(happened, exposed)
    is_remote = exposed & (chances <= _REMOTE * rate)
    part = sample.mean(is_remote, exposed)
    n_events = int((is_remote & happened).sum())
    # In a small cell a learner may give remote chances by mistake, so the events must bear them out.
    is_borne_out = n_events + 1 <= _BORNE_OUT * rate * is_remote.sum()
    return (part, n_events) if part > MATTERS and n_events < MIN_CELL and is_borne_out else None


def _chances_by_arm(comparison: Fit) -> dict[int, Array]:
    """Return the probabilities of a comparison's two arms, averaged over the repetitions."""
    means = {each.key: comparison.predictions[each.key].mean(axis=1) for each in comparison.plan.assignment}
    return dict(zip(comparison.layout.arms, comparison.propensities(means), strict=True))


def _voids(fit: Fit) -> dict[int, Void]:
    sample = fit.sample
    known = [propensity.known for propensity in fit.plan.assignment]
    if all(value is not None and not np.ndim(value) for value in known):
        return {}
    chances: dict[int, Array] = {}
    for comparison in fit.comparisons.values():
        chances |= _chances_by_arm(comparison)
    voids = {}
    for z, of_arm in chances.items():
        if void := VoidFinder(sample, sample.rows(), sample.rows(z)).find(of_arm, by_covariates=known[0] is None):
            voids[z] = void
    return voids


def _refuse(fit: Fit, voids: dict[int, Void]) -> Note:
    names = fit.sample.names
    acceptance = fit.plan.acceptance
    z, void = max(voids.items(), key=lambda item: item[1].part)
    finding = (
        f"A group of {count(int(void.rows.sum()), 'row')}, {void.part:.0%} of the sample, has nobody with "
        f"{names.cell(z)}, so an effect for everyone is an extrapolation."
    )
    remedy = "Narrow the table to the people who occur in every arm."
    if in_named_population.refusal(fit) is None:
        population, people = "overlap", "the people who could be in either arm"
        if 0 not in voids and all(map(_treated_have_controls, fit.comparisons.values())):
            population, people = "treated", "the treated, who all have controls like them"
        call = f'{acceptance.fitted(EXTRAPOLATION)}.target("{population}")'
        remedy += f" Or ask about {people}: `{call}`."
    return acceptance.refuse(EXTRAPOLATION, finding, remedy, [names.z, *void.columns], void.who)


def _treated_have_controls(comparison: Fit) -> bool:
    """Say whether few treated rows are less likely to be a control than a handful of the controls are."""
    sample = comparison.sample
    chances = _chances_by_arm(comparison)[0]
    lowest = np.sort(chances[sample.rows(0)])[:MIN_CELL].max()
    return sample.mean(chances < lowest, sample.rows(comparison.layout.arms[1])) < 2 * MATTERS


def _threshold_notes(fit: Fit) -> list[Note]:
    """Name the probabilities of which the user's own threshold clips many."""
    plan = fit.plan
    if not plan.has_fixed_threshold:
        return []
    n_rows = fit.sample.rows().sum()
    parts = {
        nuisance.key: clipped_rows(fit.sample, plan, nuisance.key, fit.predictions[nuisance.key]) / n_rows
        for nuisance in (*plan.assignment, *plan.principal_scores, *plan.response_models)
    }
    many = [f"{key} in {part:.0%}" for key, part in parts.items() if part > MATTERS]
    if not many:
        return []
    detail = (
        f"the threshold {plan.config.clipping_threshold:g} clips {', '.join(many)} of the rows, which trades bias for "
        "shorter intervals. Without ps_processor_config, the floors follow the data."
    )
    return [CLIPPED(detail)]


def _scarcity_notes(fit: Fit) -> list[Note]:
    """Say if a part of the sample has few rows in an arm, or if an arm's weights clearly fall short of the sample."""
    sample = fit.sample
    is_known = fit.plan.assignment[0].known is not None
    for z, chances in _chances_by_arm(fit).items():
        arm = sample.names.cell(z)
        if scarce := scarcity(sample, sample.rows(), sample.rows(z), chances):
            part, n_rows = scarce
            finding = f"{part:.0%} of the sample is hardly ever found with {arm}, which {n_rows} of its rows have."
        elif not is_known and (reach := _short_reach(fit, z, chances)) is not None:
            finding = f"weighted by their probability, the rows with {arm} stand for only {reach:.0%} of the sample."
        else:
            continue
        detail = f"{finding} For such people the result rests on the outcome model. {_OVERLAP_POPULATION}"
        return [OVERLAP(detail, columns=[sample.names.z])]
    return []


def _short_reach(fit: Fit, z: int, chances: Array) -> float | None:
    """Return the part of the sample that an arm's weights stand for, if that is clearly too little."""
    sample = fit.sample
    reach, influence = ratio(sample, arm_weights(sample.z, z, chances), np.ones(len(sample)))
    return reach if reach <= _SHORT and 1 - reach > _CLEAR * fit.units().standard_error(influence) else None
