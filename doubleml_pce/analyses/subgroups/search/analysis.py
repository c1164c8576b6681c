"""Run the search in each stratum that allows it, and say what cannot be estimated."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from doubleml_pce.analyses.base import ONLY_DISCRETE_S, Analysis, Auditing, analysis
from doubleml_pce.analyses.checks.small_strata import small_strata
from doubleml_pce.analyses.fitted import Results
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.subgroups.search import judging
from doubleml_pce.analyses.subgroups.search.findings import Finding, is_clear, named
from doubleml_pce.analyses.subgroups.search.learner import EffectLearner, read_learner
from doubleml_pce.analyses.subgroups.search.request import checked_n_groups, read_modifiers, require_separate_folds
from doubleml_pce.analyses.subgroups.search.result import Heterogeneity
from doubleml_pce.analyses.subgroups.search.sorted_groups import effects_in_groups
from doubleml_pce.analyses.subgroups.search.steps import Task, learn
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.symptoms import SMALL_STRATUM
from doubleml_pce.core.text import count
from doubleml_pce.core.types import ColumnNames, GivenLearner, StratumLabel

ASSUMED_EFFECT = Symptom("assumed_effect", quotes_rows=False)

#: A stratum needs so many outcomes in its cells of each arm.
_FEWEST_ROWS = 50
_IN_FOUND_GROUPS = Analysis(effects_in_groups, "heterogeneity", by_comparison=False, auditing=Auditing())


class _Stratum(NamedTuple):
    label: StratumLabel
    comparison: Hashable
    name: str


@analysis(refuses=ONLY_DISCRETE_S, by_comparison=False)
def heterogeneity(fit: Fit, modifiers: ColumnNames | None, given: GivenLearner, n_groups: int) -> Heterogeneity:
    """Learn how each stratum's effect varies with the modifiers, and judge what was learned."""
    x = read_modifiers(fit.sample, modifiers)
    regressors = read_learner(given)
    n_groups = checked_n_groups(n_groups)
    require_separate_folds(fit)
    strata, notes = _estimable_strata(fit)

    # Weights that depend on anything but the modifiers would change the target.
    has_stated_chances = any(np.ndim(chance.known) and np.ptp(chance.known) for chance in fit.plan.assignment)
    favours_precise_rows = x.shape[1] == fit.sample.x.shape[1] and not has_stated_chances
    tasks = []
    for _, comparison, name in strata:
        tasks += [Task.of(fit.comparisons[comparison], name, rep, favours_precise_rows) for rep in range(fit.n_rep)]
    learned = learn(EffectLearner.of(regressors, x, fit.sample), tasks, fit.n_jobs)

    findings = []
    for position, (label, comparison, _) in enumerate(strata):
        repetitions = learned[position * fit.n_rep : (position + 1) * fit.n_rep]
        groups = [judging.group_labels(each, n_groups) for each in repetitions]
        findings.append(Finding(label, comparison, repetitions, groups))
        _require_no_overshoot(fit, findings[-1])
    return Heterogeneity(fit, findings, regressors, x, n_groups, notes)


def audited_heterogeneity(
    results: Results, modifiers: ColumnNames | None, given: GivenLearner, n_groups: int
) -> Heterogeneity:
    """Search, and audit the groups as ``gate`` does. Only if they fail is the search repeated, with the stacks."""
    own = heterogeneity(results.fit, modifiers, given, n_groups)
    if not own._grouped:
        return own
    trusted = results.record_for(_IN_FOUND_GROUPS, own._grouped, n_groups)
    if not trusted.notes:
        return own
    return heterogeneity(trusted.value, modifiers, given, n_groups)._noted(trusted.notes)


def _estimable_strata(fit: Fit) -> tuple[list[_Stratum], list[Note]]:
    """Return the strata whose effect can be learned, and a note for each of the others."""
    strata = []
    notes = []
    for comparison, record in fit.comparisons.items():
        for name in record.strata:
            label = (comparison, name) if len(fit.comparisons) > 1 else name
            if note := _obstacle(record, name, named(fit, label)):
                notes.append(note.about([label]))
            else:
                strata.append(_Stratum(label, comparison, name))
    if not strata:
        code = SMALL_STRATUM.code if SMALL_STRATUM.among(notes) else ASSUMED_EFFECT.code
        raise RefusalError(f"heterogeneity() has no stratum to search in. {' '.join(notes)}", code)
    return strata, notes


def _obstacle(record: Fit, stratum: str, whose: str) -> Note | None:
    """Say why a stratum is left out, if it is."""
    if record.is_assumed(stratum):
        return ASSUMED_EFFECT(f"The effect of {whose} is assumed, so they are left out.")
    if stratum in small_strata(record):
        return SMALL_STRATUM(f"the share of {whose} is not clearly above zero, so they are left out of the search.")
    fewest = min(int((record.rows(stratum, arm) & record.sample.seen).sum()) for arm in (0, 1))
    if fewest < _FEWEST_ROWS:
        return SMALL_STRATUM(
            f"the cells of {whose} have {count(fewest, 'outcome')} in one arm, where {_FEWEST_ROWS} are needed, so "
            "they are left out of the search."
        )
    return None


def _require_no_overshoot(fit: Fit, finding: Finding) -> None:
    units = finding.units(fit)
    if np.mean([is_clear(units, judging.overshoot(learned)) for learned in finding.repetitions]) > 0.5:
        raise RefusalError(
            f"The fitted share of {named(fit, finding.label)} is far too low where their predicted effects vary, so "
            "those would overshoot. Fit again with a more flexible ml_r, such as 'auto'.",
            "overshoot",
            [fit.sample.names.s],
        )
