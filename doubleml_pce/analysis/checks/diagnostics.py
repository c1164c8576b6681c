"""Counts and measures that tell whether to believe a fit."""

from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._errors import RefusalError
from doubleml_pce._types import Array
from doubleml_pce._warnings import Note, Symptom
from doubleml_pce.analysis.checks.attrition import largest_weights, missing_counts
from doubleml_pce.analysis.checks.leftover import Leftover
from doubleml_pce.design.keys import TREATMENT
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.inference.fit import Fit
from doubleml_pce.inference.labels import index_of
from doubleml_pce.inference.units import ratio
from doubleml_pce.nuisance.base import Nuisance
from doubleml_pce.nuisance.losses import clipped
from doubleml_pce.plots import checks
from doubleml_pce.plots.style import Plot
from doubleml_pce.scores.residuals import arm_weights

#: From this many rows on, no single one should matter.
_MANY_ROWS = 200
#: The part of the rows whose propensity may be clipped before overlap counts as poor.
_CLIPPED_LIMIT = 0.05


def _probabilities(fit: Fit) -> list[str]:
    return [key for key in _own_nuisances(fit) if fit.plan.table[key].role != "ml_g"]


def _own_nuisances(fit: Fit) -> list[str]:
    return [key for key, nuisance in fit.plan.table.items() if nuisance.z in (None, *fit.design.arms)]


def diagnostics(fit: Fit, leftover: dict[Any, Leftover]) -> pd.DataFrame:
    """Return one value for each (check, item), averaged over repetitions."""
    sample, plan, names = fit.sample, fit.plan, fit.sample.names
    rows: dict[tuple[str, str], Any] = {
        ("rows", names.cell(*cell)): fit.design.counts[cell] for cell in fit.design.cells
    }
    rows |= missing_counts(sample, fit.design)
    rows |= {
        ("largest weight for a gap", key): weight
        for key, weight in largest_weights(fit).items()
        if key in _own_nuisances(fit)
    }
    rows |= {("clipped rows", key): clipped(key, sample, plan, fit.predictions[key]) for key in _probabilities(fit)}
    for residuals in fit.repetitions():
        for stratum in fit.strata:
            own = fit.score.of(residuals, stratum)
            for arm in (1, 0):
                weights = sample.weigh(own.outcome_weights(arm))
                size = weights.sum() ** 2 / max(weights @ weights, 1e-300)
                rows.setdefault(("effective sample size", f"{stratum}, {names.cell(fit.layout.arms[arm])}"), []).append(
                    size
                )
        crossing = np.any([np.zeros(len(sample)), *(each.value < 0 for each in residuals.lifted())], axis=0)
        rows.setdefault(("part of rows", "p1 < p0"), []).append(sample.mean(crossing))
    for key in (key for key in _own_nuisances(fit) if key in plan.estimators):
        rows["gain over a constant", key] = fit.gain(key)
    rows |= _leftover_rows(fit, leftover)
    index = index_of(list(rows), ["check", "item"])
    return pd.DataFrame({"value": [float(np.mean(value)) for value in rows.values()]}, index=index)


def _leftover_rows(fit: Fit, leftover: dict[Any, Leftover]) -> dict[tuple[str, str], float]:
    """Return the bias of one comparison's effects, and its standard error."""
    if not leftover:
        return {}
    [comparison] = fit.comparisons
    several = fit.sample.names.n_arms > 2
    found = {stratum: leftover[(comparison, stratum) if several else stratum] for stratum in fit.strata}
    biases = {("leftover bias", stratum): estimate.bias for stratum, estimate in found.items()}
    return biases | {("std err of that bias", stratum): estimate.error for stratum, estimate in found.items()}


def overlap_warnings(fit: Fit) -> list[Note]:
    """Warn if many propensities were clipped, or else if an arm's weights clearly fall short of the sample.

    The weights show a lack of overlap even when the learner keeps its probabilities away from the threshold.
    """
    sample, key = fit.sample, fit.plan.assignment[fit.layout.arms[1] - 1].key
    extreme, rows = clipped(key, sample, fit.plan, fit.predictions[key]), int(sample.rows().sum())
    if extreme > _CLIPPED_LIMIT * rows:
        return [
            Symptom.OVERLAP(
                f"the probability of {sample.names.z} was clipped in {extreme:,.0f} of {rows:,} rows, so the result "
                "leans on extrapolation. See plot_overlap(), and consider a population in which both arms occur."
            )
        ]
    messages, means = [], {entry.key: fit.predictions[entry.key].mean(axis=1) for entry in fit.plan.assignment}
    for arm, probability in zip(fit.layout.arms, fit.propensities(means), strict=True):
        reach, influence = ratio(sample, arm_weights(sample.z, arm, probability), np.ones(len(sample)))
        if reach <= 0.9 and 1 - reach > 4 * fit.units().standard_error(influence):
            messages.append(
                Symptom.OVERLAP(
                    f"weighted by their probability, the rows with {sample.names.cell(arm)} stand for only {reach:.0%} "
                    "of the sample. Either some kinds of row never occur in that arm, or the probability is wrong. "
                    "See plot_overlap()."
                )
            )
    return messages


def influence_warnings(fit: Fit, effects: Estimates) -> list[Note]:
    """Warn if one row of many accounts for most of an effect's variance, in every split."""
    if fit.sample.clusters or fit.sample.rows().sum() < _MANY_ROWS:
        return []
    messages = []
    by_stratum = effects._influence.values.transpose(1, 0, 2)
    for stratum, values, is_rare in zip(effects.index, by_stratum, effects._rare(), strict=True):
        # A single event does make up the variance, but the interval for few events does not rest on that.
        if is_rare:
            continue
        squares = values**2
        parts = (squares / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300)).min(axis=0)
        if parts.max() > 0.5:
            finding = (
                f"gives {parts.max():.0%} of the variance of the effect for {stratum}. Check it for an outlier, a code "
                "such as 999, or an extreme weight."
            )
            detail = f"the row labelled {fit.sample.table.index[parts.argmax()]} {finding}"
            messages.append(Symptom.DOMINANT_ROW(detail, concerns=[stratum], safe_detail=f"one row {finding}"))
    return messages


def plot_overlap(fit: Fit, key: str, ax: Any) -> Plot:
    """Draw a fitted probability among the rows where its event did and did not occur. ``"ml_m"`` draws every arm's."""
    if key not in [TREATMENT, *_probabilities(fit)]:
        raise RefusalError(f"nuisance must be one of {_probabilities(fit)}, but is {key!r}.")
    entries = fit.plan.assignment if key == TREATMENT else [fit.plan.table[key]]
    return checks.plot_overlap(
        dict(_histograms(fit, entry) for entry in entries), fit.plan.config.clipping_threshold, ax
    )


def _histograms(fit: Fit, nuisance: Nuisance) -> tuple[str, dict[str, tuple[Array, Array]]]:
    sample = fit.sample
    values, weights = fit.predictions[nuisance.key].mean(axis=1), sample.weigh(np.ones(len(sample)))
    event = nuisance.subject(sample) if not nuisance.shape else "being followed to the horizon"
    names = sample.names
    if event == str(names.z):
        no, yes = (names.cell(z) for z in (0, 1))
    elif event == str(names.s):
        no, yes = (f"{names.s}={names.level(s)}" for s in (0, 1))
    else:
        no = f"not {event}"
        yes = event
    masks = {name: nuisance.rows(sample) & (nuisance.target(sample) == v) for v, name in enumerate((no, yes))}
    label = f"{'Fitted' if nuisance.known is None else 'Known'} probability of {yes}{nuisance.where(sample)}"
    return label, {name: (values[mask], weights[mask]) for name, mask in masks.items()}
