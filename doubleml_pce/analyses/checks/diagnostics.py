"""Counts and measures that tell whether to believe a fit."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from doubleml_pce.analyses.audit.leftover import Leftover
from doubleml_pce.analyses.base import analysis
from doubleml_pce.analyses.checks.gaps import largest_weights, missing_counts
from doubleml_pce.analyses.checks.losses import gain_of
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Note, Symptom
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.clipping import clipped_rows, limits
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.nuisances.keys import TREATMENT
from doubleml_pce.data.sample import Names
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.labels import index_of
from doubleml_pce.results.plots import checks
from doubleml_pce.results.plots.style import Panels, Plot
from doubleml_pce.scores.residuals import Residuals

DOMINANT_ROW = Symptom("dominant_row", "One row dominates")

#: From this many rows on, no single one should matter.
_MANY_ROWS = 200


#: Values by (check, item).
Rows = dict[tuple[str, str], float]


def _nuisance_keys(fit: Fit) -> list[str]:
    """Return the nuisances of the fit's arms. With several treatments, the plan holds those of the others too."""
    return [key for key, nuisance in fit.plan.table.items() if nuisance.z in (None, *fit.design.arms)]


def _probability_keys(fit: Fit) -> list[str]:
    table = fit.plan.table
    return [key for key in _nuisance_keys(fit) if table[key].is_probability and not table[key].is_outcome]


@analysis()
def diagnostics(fit: Fit, leftover: dict[Hashable, Leftover]) -> pd.DataFrame:
    """Return one value for each (check, item), averaged over repetitions."""
    sample = fit.sample
    keys = _nuisance_keys(fit)
    rows: Rows = {}
    for cell in fit.design.cells:
        rows["rows", sample.names.cell(*cell)] = fit.design.counts[cell]
    rows.update(missing_counts(sample, fit.design))
    for key, weight in largest_weights(fit).items():
        if key in keys:
            rows["largest weight for a gap", key] = weight
    for key in _probability_keys(fit):
        rows["clipped rows", key] = clipped_rows(sample, fit.plan, key, fit.predictions[key])
    by_repetition = [_weighting_rows(fit, residuals) for residuals in fit.repetitions()]
    for label in by_repetition[0]:
        rows[label] = float(np.mean([found[label] for found in by_repetition]))
    for key in keys:
        if key in fit.plan.estimators:
            rows["gain over a constant", key] = gain_of(fit, key)
    rows.update(_leftover_rows(fit, leftover))
    for feature in fit.design.features:
        rows.update(feature.diagnostics(fit))
    index = index_of(list(rows), ["check", "item"])
    return pd.DataFrame({"value": [float(value) for value in rows.values()]}, index=index)


def _weighting_rows(fit: Fit, residuals: Residuals) -> Rows:
    """Return one repetition's effective sample sizes, and the part of the rows where treatment seems to lower S."""
    sample = fit.sample
    rows: Rows = {}
    for stratum in fit.strata:
        score = fit.score.of(residuals, stratum)
        for arm in (1, 0):
            weights = sample.weigh(score.outcome_weights(arm))
            item = f"{stratum}, {sample.names.cell(fit.layout.arms[arm])}"
            rows["effective sample size", item] = weights.sum() ** 2 / max(weights @ weights, 1e-300)
    if lifts := residuals.lifted():
        rows["part of rows", "p1 < p0"] = sample.mean(np.any([lift.value < 0 for lift in lifts], axis=0))
    return rows


def _leftover_rows(fit: Fit, leftover: dict[Hashable, Leftover]) -> Rows:
    """Return the bias of one comparison's effects, and its standard error."""
    if not leftover:
        return {}
    [comparison] = fit.comparisons
    several = fit.sample.names.n_arms > 2
    found = {stratum: leftover[(comparison, stratum) if several else stratum] for stratum in fit.strata}
    biases = {("leftover bias", stratum): estimate.bias for stratum, estimate in found.items()}
    return biases | {("std err of that bias", stratum): estimate.error for stratum, estimate in found.items()}


def influence_warnings(fit: Fit, effects: Estimates) -> list[Note]:
    """Warn if one row of many accounts for most of an effect's variance, in every split."""
    units_are_rows = not fit.sample.clusters and effects._influence.n_units == len(fit.sample)
    if not units_are_rows or fit.sample.rows().sum() < _MANY_ROWS:
        return []
    messages = []
    by_stratum = effects._influence.values.transpose(1, 0, 2)
    has_few_events = effects._replaced() & fit.design.outcome.is_binary(fit.sample, fit.cells)
    for stratum, values, is_rare in zip(effects.index, by_stratum, has_few_events, strict=True):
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
            messages.append(
                DOMINANT_ROW(detail, columns=[fit.sample.names.y], concerns=[stratum], safe_detail=f"one row {finding}")
            )
    return messages


@analysis(by_comparison=False)
def plot_overlap(fit: Fit, key: str, ax: Panels) -> Plot:
    """Draw a fitted probability among the rows where its event did and did not occur. ``"ml_m"`` draws every arm's."""
    if key not in [TREATMENT, *_probability_keys(fit)]:
        raise RefusalError(f"nuisance must be one of {_probability_keys(fit)}, but is {key!r}.", "bad_argument")
    nuisances = fit.plan.assignment if key == TREATMENT else [fit.plan.table[key]]
    panels = dict(_histograms(fit, nuisance) for nuisance in nuisances)
    floors = [limits(fit.sample, fit.plan, nuisance, fit.predictions[nuisance.key].T)[0] for nuisance in nuisances]
    return checks.plot_overlap(panels, float(min(map(np.min, floors))), ax)


def _histograms(fit: Fit, nuisance: Nuisance) -> tuple[str, dict[str, tuple[Array, Array]]]:
    """Return a panel's label and, for the rows without and with the event, their probabilities and weights."""
    sample = fit.sample
    values = fit.predictions[nuisance.key].mean(axis=1)
    weights = sample.weigh(np.ones(len(sample)))
    without_event, with_event = _event_names(nuisance.chance_of(sample), sample.names)
    histograms = {}
    for target, name in enumerate((without_event, with_event)):
        rows = nuisance.rows(sample) & (nuisance.target(sample) == target)
        histograms[name] = (values[rows], weights[rows])
    source = "Fitted" if nuisance.known is None else "Known"
    return f"{source} probability of {with_event}{nuisance.where(sample)}", histograms


def _event_names(event: str, names: Names) -> tuple[str, str]:
    """Name the rows without and with an event. For the treatment and for S, those are the user's values."""
    if event == str(names.z):
        return names.cell(0), names.cell(1)
    if event == str(names.s):
        return f"{names.s}={names.level(0)}", f"{names.s}={names.level(1)}"
    return f"not {event}", event
