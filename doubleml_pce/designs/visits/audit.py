"""Audit the user's learners, by running all chains again with each learner stacked with ``"auto"``."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from doubleml_pce.analyses.audit.auditor import Auditor
from doubleml_pce.analyses.audit.overall import Audit, compared, failure_message, improves_both_sides
from doubleml_pce.analyses.audit.rival import Attempt, audited_rows, trained_on, with_auto
from doubleml_pce.analyses.effects.scales import effects
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.refits import on_rows
from doubleml_pce.core.notes import Note
from doubleml_pce.core.symptoms import AUDIT
from doubleml_pce.crossfit.nuisances.shared import includes_auto
from doubleml_pce.designs.visits.fitting import fit_visits
from doubleml_pce.designs.visits.refitting import attendance_of
from doubleml_pce.learners.adapters.sklearn_api import members, resolve, stack_of

_MOST_LISTED = 3


def audit_visits(own: Sequence[Attempt]) -> list[Audit]:
    """Compare the effects with those of the stacks. If any visit fails, all visits get the stacks' results."""
    if len(own[0].raw.plan.splits[0]) == 1 or not any(_has_other_learners(attempt.raw) for attempt in own):
        return list(map(Audit, own))
    try:
        return _audit(own)
    except Exception as error:
        return [Audit(attempt, messages=[failure_message(error)]) for attempt in own]


def _has_other_learners(fit: Fit) -> bool:
    """Say whether anything is learned without ``"auto"``. Without covariates, only steps after the baseline learn."""
    plan = fit.plan
    learners = [each.learner for key, each in plan.table.items() if plan.is_learned(key)]
    roles = {key.partition(" ")[0].rstrip("0123456789") for key in fit.predictions.keys() - plan.table.keys()}
    learners += [learner for role, learner in plan.cell_learners.items() if role in roles]
    return not all(map(includes_auto, learners))


def _audit(own: Sequence[Attempt]) -> list[Audit]:
    records = [attempt.raw for attempt in own]
    rows = audited_rows(records[0])
    if rows is not None:
        parts = [on_rows(fit, rows) for fit in records]
        rivals = _rivals(parts)
        tables = _tables(records, parts, rivals)
        improved = (improves_both_sides(part, rival.raw) for part, rival in zip(parts, rivals, strict=True))
        if not (any(table["flagged"].any() for table in tables) or any(improved)):
            return list(map(Audit, own, tables))
    rivals = _rivals(records)
    tables = _tables(records, records, rivals)
    if not any(table["flagged"].any() for table in tables):
        return [Audit(each, table, rival=rival.raw) for each, table, rival in zip(own, tables, rivals, strict=True)]
    message = _message(records, tables)
    return [Audit(rival, table, [message]) for rival, table in zip(rivals, tables, strict=True)]


def _rivals(records: Sequence[Fit]) -> list[Attempt]:
    return fit_visits(list(map(_with_stacks, records)), records[0].n_jobs, "Auditing the learners")


def _with_stacks(fit: Fit) -> Fit:
    """Return the record without predictions, and with ``"auto"`` listed after each learner."""
    plan = fit.plan
    table = dict(plan.table)
    for propensity in plan.assignment:
        if propensity.learner is not None and not includes_auto(propensity.learner):
            stack = stack_of([*members(propensity.learner), resolve("auto", propensity.role, binary=True)])
            table[propensity.key] = replace(propensity, learner=stack)
    learners = {role: with_auto(given) for role, given in plan.cell_learners.items()}
    return replace(fit, plan=replace(plan, table=table, cell_learners=learners), predictions={})


def _tables(whole: Sequence[Fit], judged: Sequence[Fit], rivals: Sequence[Attempt]) -> list[pd.DataFrame]:
    return [
        compared(effects(fit), effects(own), own, rival.raw)
        for fit, own, rival in zip(whole, judged, rivals, strict=True)
    ]


def _message(records: Sequence[Fit], tables: Sequence[pd.DataFrame]) -> Note:
    changes = [
        f"for {stratum} at {attendance_of(fit).name} from {coef:.3g} (standard error {error:.2g}) to {new:.3g} "
        f"({new_error:.2g})"
        for fit, table in zip(records, tables, strict=True)
        for stratum, (coef, error, new, new_error, _) in table[table["flagged"]].iterrows()
    ]
    more = f"; and {len(changes) - _MOST_LISTED} more" if len(changes) > _MOST_LISTED else ""
    return AUDIT(
        "at all visits the results are those of your learners stacked with 'auto', which changes the effect "
        f"{'; '.join(changes[-_MOST_LISTED:])}{more}. learner_audit has the figures of your learners alone, and "
        "fit(audit=False) reports them."
    )


class VisitAuditor(Auditor):
    """Audits the further analyses of one visit."""

    def rival(self, on_all_rows: bool) -> Fit:
        if on_all_rows not in self.rivals:
            rows = None if on_all_rows else audited_rows(self.fit)
            [rival] = _rivals([replace(self.fit, plan=trained_on(self.fit.plan, rows))])
            self.rivals[on_all_rows] = rival.raw
        return self.rivals[on_all_rows]
