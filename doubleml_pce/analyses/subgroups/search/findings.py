"""What was learned of each stratum, and the estimates that follow from it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from doubleml_pce._stored import Stored
from doubleml_pce.analyses.effects.shares import CLEARLY_POSITIVE
from doubleml_pce.analyses.record import Fit, Solution
from doubleml_pce.analyses.subgroups.search import judging
from doubleml_pce.analyses.subgroups.search.learner import EffectLearner
from doubleml_pce.analyses.subgroups.search.steps import Learned, validation_without
from doubleml_pce.core.notes import Symptom
from doubleml_pce.core.progress import tracked
from doubleml_pce.core.types import Array, StratumLabel
from doubleml_pce.results.estimand import LEVEL, Estimand
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.labels import stratum_index
from doubleml_pce.results.units.base import Units, ratio
from doubleml_pce.results.units.dominance import dominance_warnings

NO_CALIBRATION = Symptom("no_calibration", quotes_rows=False)


@dataclass(frozen=True, eq=False)
class Finding(Stored):
    """What was learned of one stratum in one comparison."""

    #: The stratum as results name it: with several arms, as a pair (comparison, stratum).
    label: StratumLabel
    comparison: Hashable
    repetitions: list[Learned]
    #: Each row's group, by repetition.
    groups: list[Array]

    @property
    def stratum(self) -> str:
        """The stratum's name."""
        return self.repetitions[0].task.stratum

    def record(self, fit: Fit) -> Fit:
        """Return its comparison's part of the record of the whole study."""
        return fit.comparisons[self.comparison]

    def units(self, fit: Fit) -> Units:
        """Return the units of its estimates."""
        return self.record(fit).units(self.stratum)


def named(fit: Fit, label: StratumLabel) -> str:
    """Return what a message calls a stratum."""
    return f"{label[1]} for {fit.sample.names.z}={label[0]}" if isinstance(label, tuple) else label


def is_clear(units: Units, values: Array) -> bool:
    """Say whether the mean of some values is clearly above zero."""
    mean = units.sample.mean(values)
    return mean > CLEARLY_POSITIVE * units.standard_error(values - mean)


def passes(by_repetition: Sequence[bool] | Array) -> bool:
    """Say whether a check is passed in at least half of the repetitions, by each row if there are several."""
    return bool((np.mean(by_repetition, axis=-1) >= 0.5).all())


def qinis(fit: Fit, findings: Sequence[Finding]) -> Estimates:
    """Estimate each stratum's Qini coefficient."""
    solved = [[ratio(fit.sample, *judging.qini(learned)) for learned in finding.repetitions] for finding in findings]
    return _by_stratum(fit, findings, solved, fit.estimand("qini", f"Test of heterogeneity in the {_effect(fit)}"))


def calibrations(fit: Fit, findings: Sequence[Finding]) -> Estimates:
    """Estimate each stratum's calibration. It is NaN unless the predictions clearly vary among the members."""
    solved = []
    notes = []
    for finding in findings:
        units = finding.units(fit)
        parts = [judging.calibration(learned) for learned in finding.repetitions]
        if passes([is_clear(units, part.denominator) for part in parts]):
            slopes = [ratio(fit.sample, *part) for part in parts if part.denominator.any()]
        else:
            slopes = [(np.nan, np.zeros(len(fit.sample)))]
            detail = f"The predictions do not clearly vary among {named(fit, finding.label)}, so they have no slope."
            notes.append(NO_CALIBRATION(detail, concerns=[finding.label]))
        # A repetition with constant predictions has no slope, so another one stands in for it.
        solved.append([slopes[rep % len(slopes)] for rep in range(fit.n_rep)])
    estimand = fit.estimand("calibration", f"Calibration of the predicted {_effect(fit)}", LEVEL)
    return _by_stratum(fit, findings, solved, estimand)._noted(notes)


def importances(fit: Fit, findings: Sequence[Finding], learner: EffectLearner) -> Estimates:
    """Estimate each modifier's importance in each stratum."""
    modifiers = list(learner.x.columns)
    index = stratum_index([finding.label for finding in findings], modifiers, "modifier")
    units = list(chain.from_iterable([finding.units(fit)] * len(modifiers) for finding in findings))

    def solution(rep: int) -> Solution:
        for finding in findings:
            learned = finding.repetitions[rep]
            for modifier in tracked(modifiers, len(modifiers), f"Importance for {finding.stratum}"):
                without = validation_without(learner, modifier, learned.task, fit.n_jobs)
                yield ratio(fit.sample, *judging.importance(learned, without))

    estimand = fit.estimand("importance", f"Importance for predicting the {_effect(fit)}")
    values, influence = fit.collect(units, map(solution, range(fit.n_rep)))
    return Estimates(index, values, influence, estimand, dominance_warnings(index, units))


def _effect(fit: Fit) -> str:
    return f"effect of {fit.sample.names.z} on {fit.outcome}"


def _by_stratum(
    fit: Fit, findings: Sequence[Finding], solved: list[list[tuple[float, Array]]], estimand: Estimand
) -> Estimates:
    """Name the estimates, which are given by stratum and repetition, each with its rows' influence values."""
    index = stratum_index([finding.label for finding in findings])
    units = [finding.units(fit) for finding in findings]
    values, influence = fit.collect(units, zip(*solved, strict=True))
    return Estimates(index, values, influence, estimand, dominance_warnings(index, units))
