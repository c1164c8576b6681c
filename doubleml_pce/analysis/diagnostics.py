"""Counts and measures that tell whether to believe a fit."""

from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._warnings import Symptom
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.inference.record import Fit
from doubleml_pce.nuisance.quality import clipped, gain_over_constant
from doubleml_pce.nuisance.table import INTERMEDIATE, NUISANCES, TREATMENT
from doubleml_pce.plots import checks
from doubleml_pce.plots.style import Plot
from doubleml_pce.scores.strata import cell_of

#: From this many rows on, no single one should matter.
_MANY_ROWS = 200
_PROBABILITIES = [nuisance.key for nuisance in (TREATMENT, *INTERMEDIATE)]


def diagnostics(fit: Fit) -> pd.DataFrame:
    """Return one value for each (check, item), averaged over repetitions."""
    sample, plan, names = fit.sample, fit.plan, fit.sample.names
    rows: dict[tuple[str, str], Any] = {("rows", names.cell(*cell)): n for cell, n in fit.design.counts.items()}
    rows |= {("clipped rows", key): clipped(key, sample, plan, fit.predictions[key]) for key in _PROBABILITIES}
    for inputs in map(fit.inputs, range(fit.n_rep)):
        for stratum in fit.strata:
            e = fit.score.share(inputs, stratum)[0]
            for arm in (1, 0):
                weights = sample.weigh(e * inputs.cell_weight(cell_of(stratum, arm)))
                size = weights.sum() ** 2 / max(weights @ weights, 1e-300)
                rows.setdefault(("effective sample size", f"{stratum}, {names.cell(arm)}"), []).append(size)
        rows.setdefault(("part of rows", "p1 < p0"), []).append(sample.mean(inputs.p[1] < inputs.p[0]))
    for key in plan.estimators:
        rows["gain over a constant", key] = gain_over_constant(key, sample, plan, fit.predictions[key])[0]
    levels = [pd.Index(labels).factorize() for labels in zip(*rows, strict=True)]
    index = pd.MultiIndex([level for _, level in levels], [codes for codes, _ in levels], names=["check", "item"])
    return pd.DataFrame({"value": [float(np.mean(value)) for value in rows.values()]}, index=index)


def influence_warnings(fit: Fit, effects: Estimates) -> list[str]:
    """Warn if one row of many accounts for most of an effect's variance, in every split."""
    if fit.sample.clusters or fit.sample.rows().sum() < _MANY_ROWS:
        return []
    messages = []
    for stratum, values in zip(effects.index, effects._influence.values.transpose(1, 0, 2), strict=True):
        squares = values**2
        parts = (squares / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300)).min(axis=0)
        if parts.max() > 0.5:
            messages.append(
                Symptom.DOMINANT_ROW(
                    f"the row labelled {fit.sample.table.index[parts.argmax()]} gives {parts.max():.0%} of the "
                    "variance "
                    f"of the effect for {stratum}. Check it for an outlier, a code such as 999, or an extreme weight."
                )
            )
    return messages


def plot_overlap(fit: Fit, key: str, ax: Any) -> Plot:
    """Draw a fitted probability among the rows where its event did and did not occur."""
    if key not in _PROBABILITIES:
        raise ValueError(f"nuisance must be one of {_PROBABILITIES}, but is {key!r}.")
    sample, nuisance, names = fit.sample, NUISANCES[key], fit.sample.names
    values, weights = fit.predictions[key].mean(axis=1), sample.weigh(np.ones(len(sample)))
    event = names.z if nuisance is TREATMENT else names.s
    masks = {f"{event}={v}": nuisance.rows(sample) & (nuisance.target(sample) == v) for v in (0, 1)}
    where = "" if nuisance.z is None else f" where {names.cell(nuisance.z)}"
    label = f"{'Known' if key in fit.plan.known else 'Fitted'} probability of {event}=1{where}"
    groups = {name: (values[mask], weights[mask]) for name, mask in masks.items()}
    return checks.plot_overlap(groups, label, fit.plan.config.clipping_threshold, ax)
