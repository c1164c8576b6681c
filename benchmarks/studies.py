"""Random studies in which every assumption holds and every chance is moderate, with their true nuisances."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit
from study_tables import TABLES
from study_terms import FIRST, Columns, UnsuitableError, standardised

#: The true effects are averages over so many people. The study has the first few thousand.
POPULATION = 40_000
CELLS = {"compliers": (1, 0), "never_takers": (0, 0), "always_takers": (1, 1)}
OUTCOMES = ("normal", "normal", "skewed", "binary", "count")


@dataclass(frozen=True)
class Study:
    frame: pd.DataFrame
    #: The true nuisances of its rows, by key, and the true effects, by stratum.
    nuisances: dict
    effects: pd.Series
    is_randomized: bool
    #: The table, the kinds of confounder, the kind of outcome and the number of rows.
    traits: dict


def _term(kind, columns):
    return standardised(standardised(kind(columns, columns.rng), 2.5), 2.5)


def _any_term(kinds, columns):
    """Return the name and the values of a random term that suits the table."""
    while True:
        name = columns.rng.choice(list(kinds))
        try:
            return name, _term(kinds[name], columns)
        except UnsuitableError:
            continue


def _table_and_term(kind, rng, size):
    """Draw tables until one suits the kind of term."""
    while True:
        name = rng.choice(list(TABLES))
        columns = Columns(TABLES[name](rng, size), rng)
        try:
            return name, columns, _term(kind, columns)
        except UnsuitableError:
            continue


def _mean(outcome, link):
    if outcome == "binary":
        return expit(link - 0.3)
    return np.exp(0.5 * link + 0.3) if outcome == "count" else link


def _drawn(outcome, mean, rng):
    if outcome == "binary":
        return rng.binomial(1, mean)
    if outcome == "count":
        return rng.poisson(mean)
    return mean + (rng.normal(size=len(mean)) if outcome == "normal" else rng.gamma(2, 0.7, len(mean)) - 1.4)


def draw_study(seed, kinds=FIRST, n=None):
    """Return a study with one or two confounders. The seeds go through the kinds of the first in turn."""
    rng = np.random.default_rng([seed, len(kinds)])
    n = n or int(rng.integers(1500, 6001))
    names = [list(kinds)[seed % len(kinds)]]
    table, columns, first = _table_and_term(kinds[names[0]], rng, max(POPULATION, n))
    terms = [first]
    if rng.random() < 0.4:
        name, second = _any_term(kinds, columns)
        names.append(name)
        terms.append(second)
    on_choice = rng.uniform(0.4, 0.9, len(terms)) @ terms
    on_outcome = rng.uniform(0.5, 1, len(terms)) @ terms

    is_randomized = rng.random() < 0.3
    propensity = np.full(len(first), 0.5) if is_randomized else expit(on_choice).clip(0.05, 0.95)
    uptake = (1.0 if is_randomized else rng.uniform(-0.4, 0.4)) * on_choice + 0.3 * _any_term(FIRST, columns)[1]
    is_one_sided = rng.random() < 0.4
    p1 = expit(0.7 + uptake).clip(0.1, 0.9)
    p0 = np.zeros(len(first)) if is_one_sided else expit(-1.3 + uptake).clip(0.05, 0.7)

    outcome = rng.choice(OUTCOMES)
    baseline = 0.5 * _any_term(FIRST, columns)[1]
    gain = 0.6 + rng.uniform(0, 0.3) * _term(FIRST["line"], columns)
    stronger_if_treated = rng.uniform(-0.3, 0.3)
    nuisances = {"ml_m": propensity, "ml_r0": p0, "ml_r1": p1}
    for z in (0, 1):
        for s in (0, 1):
            link = on_outcome * (1 + stronger_if_treated * z) + baseline + s * gain + 0.1 * z
            nuisances[f"ml_g{z}{s}"] = _mean(outcome, link)

    effects = {}
    for (stratum, (s1, s0)), share in zip(CELLS.items(), (p1 - p0, 1 - p1, p0), strict=True):
        if share.any():
            effects[stratum] = np.average(nuisances[f"ml_g1{s1}"] - nuisances[f"ml_g0{s0}"], weights=share)

    nuisances = {key: values[:n] for key, values in nuisances.items()}
    z = rng.binomial(1, nuisances["ml_m"])
    s = rng.binomial(1, np.where(z, nuisances["ml_r1"], nuisances["ml_r0"]))
    mean = np.choose(2 * z + s, [nuisances[f"ml_g{a}{b}"] for a in (0, 1) for b in (0, 1)])
    frame = columns.table.iloc[:n].assign(y=_drawn(outcome, mean, rng), z=z, s=s)
    traits = {"table": str(table), "kinds": " + ".join(names), "outcome": str(outcome), "n": n}
    return Study(frame, nuisances, pd.Series(effects), is_randomized, traits)
