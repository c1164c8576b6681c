"""The report's sections on the checks of a fit. Each states its rule, and yields the verdict that follows from it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from doubleml_pce.analyses.audit.leftover import clear_biases
from doubleml_pce.analyses.audit.overall import AUDIT_FAILED
from doubleml_pce.analyses.audit.removal import LEFTOVER
from doubleml_pce.analyses.checks.balance import LARGEST_IMBALANCE, balance, of_estimated_strata
from doubleml_pce.analyses.checks.diagnostics import plot_overlap
from doubleml_pce.analyses.checks.gaps import RARELY_SEEN
from doubleml_pce.analyses.checks.losses import gain_of
from doubleml_pce.analyses.checks.overlap import CLIPPED
from doubleml_pce.analyses.checks.voids import MATTERS
from doubleml_pce.core.acceptance import EXTRAPOLATION, RATIO_MISMATCH, TOO_MANY_LEVELS
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.symptoms import OVERLAP, SHAPE_OF_S, UNSEEN_LEVELS
from doubleml_pce.core.text import count
from doubleml_pce.crossfit.jobs import NOTHING_TO_LEARN
from doubleml_pce.crossfit.losses import OVERFITTED
from doubleml_pce.crossfit.nuisances.keys import TREATMENT
from doubleml_pce.report.blocks import Figure, Part, Table, Verdict, percent
from doubleml_pce.report.subject import Subject
from doubleml_pce.results.doubts import strata_of
from doubleml_pce.results.plots.checks import plot_balance

#: Chance alone gives a largest z statistic of about 3 among some dozens of imbalances.
_LARGEST_Z = 4.0
#: A learner with nothing to find loses a little against a constant. It should not lose this part.
_LARGEST_LOSS = 0.05
_OF_LEARNERS = (
    AUDIT_FAILED,
    OVERFITTED,
    NOTHING_TO_LEARN,
    UNSEEN_LEVELS,
    TOO_MANY_LEVELS,
    SHAPE_OF_S,
)


def overlap(subject: Subject) -> Iterator[Part]:
    """The probability of treatment."""
    assignment = subject.fit.plan.assignment
    is_constant = all(entry.known is not None and not np.ndim(entry.known) for entry in assignment)
    if is_constant:
        yield "The probability of each arm was the same for everyone."
    else:
        yield (
            "The arms can only be compared where both have people with similar covariates. So the two distributions "
            "below should cover the same range, with few people near 0 or 1."
        )
        yield Figure.of(subject.ask(plot_overlap, TREATMENT, None), "The probability of treatment in each arm")
    yield (
        f"Overlap counts as poor if more than {100 * MATTERS:g} % of the people have hardly anyone like them in one of "
        "the arms, or if an arm, once weighted, clearly represents at most 90 % of the sample. It is also poor if the "
        "outcome is nearly always missing for some kinds of people. Where the probability of treatment is known, the "
        "sizes of the arms must agree with it."
    )
    if subject.has_warning(RATIO_MISMATCH):
        yield Verdict("caution", "The arms' sizes contradict the stated probability. The analyst chose to go on.")
    elif subject.has_warning(EXTRAPOLATION):
        yield Verdict("caution", "For some kinds of people the result is an extrapolation, as the analyst knew.")
    elif subject.has_warning(CLIPPED):
        yield Verdict("caution", "Many fitted probabilities were cut off at the threshold that the analyst set.")
    elif subject.has_warning(OVERLAP):
        yield Verdict("caution", "Some kinds of people hardly occur in one arm, so the result leans on extrapolation.")
    elif subject.has_warning(RARELY_SEEN):
        yield Verdict("caution", "The outcome of some kinds of people is hardly ever seen.")
    elif is_constant:
        yield Verdict("passed", "Everyone had the same chance of treatment.")
    else:
        yield Verdict("passed", "People of every kind are found in both the treated and the control arm.")


def balanced(subject: Subject) -> Iterator[Part]:
    """The imbalances between the four weightings, in the strata whose effects are estimated."""
    fit = subject.fit
    table = subject.showable_rows(of_estimated_strata(fit, subject.ask(balance, None)))
    statistics = table["max |z|"].rename(index=subject.covariate, level="covariate")
    largest = statistics.max()
    yield (
        "There are four ways to weight the sample so that it resembles a stratum. If the fitted probabilities are "
        f"right, all four give the same mean of every covariate. Over {len(table):,} combinations of a stratum and a "
        f"covariate, the largest disagreement has a z statistic of {largest:.1f}. Chance alone rarely gives one above "
        f"{_LARGEST_Z:g}."
    )
    is_small = np.array([stratum in subject.small for stratum in strata_of(table.index)])
    if is_small.any() and not is_small.all():
        yield "The figure leaves out the small strata, in which chance alone gives large differences."
        table = table[~is_small]
    imbalances = table[LARGEST_IMBALANCE].rename(index=subject.covariate, level="covariate")
    yield Figure.of(plot_balance(imbalances, None), "The largest standardised differences")
    if largest > _LARGEST_Z:
        worst = statistics.index[statistics.argmax()][-1]
        yield Verdict(
            "caution", f"After weighting, the groups differ in {worst} by more than chance (z = {largest:.1f})."
        )
    else:
        yield Verdict("passed", "After weighting, no covariate differs between the groups by more than chance.")


def learners(subject: Subject) -> Iterator[Part]:
    """Each nuisance's loss, and any audit."""
    fit = subject.fit
    learned = {key: nuisance for key, nuisance in fit.plan.table.items() if nuisance.known is None}
    gains = np.array([gain_of(fit, key) for key in learned])
    columns = {
        "measure": ["log loss" if nuisance.is_probability else "RMSE" for nuisance in learned.values()],
        "loss": [np.median(subject.results.loss[key]) for key in learned],
        "gain over a constant": list(map(percent, gains)),
    }
    index = pd.Index([nuisance.describe(fit.sample) for nuisance in learned.values()], name="model")
    rows = "that it was not fitted to" if subject.is_cross_fitted else "that it was fitted to"
    yield f"The table shows how well each model predicts the rows {rows}. Its gain is the improvement on a constant."
    yield Table.of(pd.DataFrame(columns, index=index))
    yield (
        "Where the covariates predict nothing, a gain a little below zero is usual. One below "
        f"-{100 * _LARGEST_LOSS:g} % calls for caution, as does any warning about a learner."
    )
    for feature in fit.design.features:
        yield from feature.model_checks(subject)
    # A plain mean is no learner. Out of fold, that of a rare event can lose much against the overall one.
    is_modelled = [fit.plan.is_learned(key) or key in fit.plan.external for key in learned]
    yield _verdict_on_learners(subject, gains[is_modelled])


def _verdict_on_learners(subject: Subject, gains: np.ndarray) -> Verdict:
    # A gain that rounds to zero in the table is not worth a word.
    n_worse = int((gains < -0.0005).sum())
    finding = "No model predicts worse than a constant."
    if n_worse:
        verb = "predicts" if n_worse == 1 else "predict"
        worst = percent(-gains.min())
        finding = f"Of {count(len(gains), 'model')}, {n_worse} {verb} worse than a constant, by up to {worst}."
    if subject.has_warning(*_OF_LEARNERS):
        return Verdict("caution", f"There is a warning about the models. {finding if n_worse else ''}".strip())
    if (gains < -_LARGEST_LOSS).any():
        return Verdict("caution", finding)
    if not subject.is_cross_fitted:
        return Verdict("not checked", "The models were not tried on rows that they had not seen.")
    return Verdict("passed", f"{finding} So small a loss is harmless." if n_worse else finding)


def audit(subject: Subject) -> Iterator[Part]:
    """The effects beside those with each learner stacked with the default."""
    if subject.results.audit is None:
        raise RefusalError(
            "None was made. It checks other learners against 'auto', and needs several folds and fit(audit=True).",
            "not_audited",
        )
    yield (
        "The effects were estimated again with each chosen learner combined (stacked) with the default learner, "
        "'auto'. An effect is flagged if that changes it clearly."
    )
    if subject.results.audit["flagged"].any():
        yield "The chosen learners failed this check, so all results in this report are those of the stacks."
    yield Table.of(subject.results.audit)


def leftover(subject: Subject) -> Iterator[Part]:
    """The bias that the residuals show."""
    found = subject.results.leftover
    if not found:
        raise RefusalError("It needs covariates, several folds and fit(audit=True).", "not_audited")
    effects = subject.results.effects
    columns = {
        "estimated bias": [found[label].bias for label in effects.index],
        "its std err": [found[label].error for label in effects.index],
        "std err of the effect": effects.se,
    }
    yield (
        "If the models adjust only partly for the measured covariates, their residuals show it, and the bias that "
        "remains can be estimated. This check says nothing about unmeasured causes."
    )
    yield Table.of(pd.DataFrame(columns, index=effects.index))
    yield (
        "A bias calls for caution if it is larger than the effect's standard error, and at least about 3 of its own "
        "standard errors from zero. The check cannot rule out a smaller one."
    )
    if clear_biases(found, effects):
        yield Verdict("caution", "The models do not adjust fully for the covariates, and that biases an effect.")
    elif subject.has_warning(LEFTOVER):
        yield Verdict("passed", "The models left a clear bias, which was removed. No sign of it remains.")
    else:
        yield Verdict("passed", "There is no sign that the models adjust too little for the covariates.")
