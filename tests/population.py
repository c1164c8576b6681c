"""A discrete population, built from potential outcomes with a violation in it. All its moments are exact sums."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from doubleml_pce import (
    DefierRatio,
    MeanDifference,
    MeanRatio,
    Monotonicity,
    OutcomeOddsRatio,
    PCEScore,
    PrincipalIgnorability,
    StrataOddsRatio,
)
from doubleml_pce.scores.layout import Layout
from doubleml_pce.scores.residuals import Residuals

#: (S1, S0) of each stratum.
TYPES = {"compliers": (1, 0), "never_takers": (0, 0), "always_takers": (1, 1), "defiers": (0, 1)}
STRATA_MODELS = ["increasing", "decreasing", "defier ratio", "odds ratio", "defier ratio, down", "odds ratio, down"]
OUTCOME_MODELS = ["ignorable", "ratio", "difference", "odds"]
P_X, P_Z = np.array([0.25, 0.35, 0.4]), np.array([0.3, 0.55, 0.7])
BASE_MEANS = {(0, 0): [0.2, 0.35, 0.5], (0, 1): [0.45, 0.3, 0.4], (1, 0): [0.3, 0.5, 0.25], (1, 1): [0.55, 0.4, 0.6]}


def _strata(kind, vary):
    """Return each stratum's probability by x, and the model that is true of them."""
    movers, always = np.array([0.4, 0.25, 0.3]), np.array([0.2, 0.35, 0.25])
    if kind == "decreasing":
        return {"never_takers": 1 - movers - always, "always_takers": always, "defiers": movers}, (Monotonicity, kind)
    if kind.endswith(", down"):
        up, (model, value) = _strata(kind.removesuffix(", down"), vary)
        model = partial(model, direction="decreasing"), 1 / value if model is DefierRatio else value
        return dict(zip(TYPES, reversed(up.values()), strict=True)), model
    shares, model = {"compliers": movers, "always_takers": always}, (Monotonicity, kind)
    if kind == "defier ratio":
        shares["defiers"], model = 0.3 * vary * movers, (DefierRatio, 0.3 * vary)
    if kind == "odds ratio":
        theta, shares["defiers"] = 2.5 * vary, np.array([0.05, 0.1, 0.08])
        rest = 1 - movers - shares["defiers"]
        shares["always_takers"] = (rest - np.sqrt(rest**2 - 4 * theta * movers * shares["defiers"])) / 2
        model = StrataOddsRatio, theta
    shares["never_takers"] = 1 - sum(shares.values())
    return {stratum: shares[stratum] for stratum in TYPES if stratum in shares}, model


class Population:
    """One row for each (x, z, stratum, y) with its probability. Y is binary, so every outcome model applies."""

    def __init__(self, strata="increasing", outcome="ignorable", by_row=False):
        vary = np.array([1.0, 1.15, 0.85]) if by_row else 1.0
        self.e, strata_model = _strata(strata, vary)
        kind, values, move = {
            "ignorable": (PrincipalIgnorability, (), None),
            "ratio": (MeanRatio, (1.3 * vary, 0.7 * vary), lambda mean, value: mean * value),
            "difference": (MeanDifference, (0.15 * vary, -0.1 * vary), lambda mean, value: mean + value),
            "odds": (OutcomeOddsRatio, (2.0 * vary, 0.4 * vary), lambda m, value: expit(logit(m) + np.log(value))),
        }[outcome]
        self.m = {(u, z): np.array(BASE_MEANS[z, TYPES[u][1 - z]]) for u in self.e for z in (0, 1)}
        mover = "defiers" if strata.endswith(("decreasing", "down")) else "compliers"
        for z, value in zip((1, 0), values, strict=False):
            self.m[mover, z] = move(self.m[mover, z], value)
        self.tabulate()
        self._models = [strata_model, (kind, *values)]

    def tabulate(self):
        rows = [
            (x, z, TYPES[u][1 - z], y, P_X[x] * _chance(z, P_Z[x]) * self.e[u][x] * _chance(y, self.m[u, z][x]))
            for x, z, u, y in product(range(3), (0, 1), self.e, (0, 1))
        ]
        self.table = pd.DataFrame(rows, columns=["x", "z", "s", "y", "mass"])

    def assumptions(self, x):
        """Return the two true models, with per-row parameters for the given values of x."""
        return [kind(*(v[x] if np.ndim(v) else v for v in values)) for kind, *values in self._models]

    def shares(self):
        return np.array([P_X @ e for e in self.e.values()])

    def means(self):
        return np.array([[P_X * e @ self.m[u, z] / (P_X @ e) for z in (0, 1)] for u, e in self.e.items()])

    def effects(self):
        return np.diff(self.means())[:, 0]

    def nuisances(self):
        """Return the true value of each nuisance, by x."""

        def mean(target, **given):
            own = self.table[(self.table[list(given)] == pd.Series(given, dtype=int)).all(axis=1)]
            return np.bincount(own["x"], own["mass"] * own[target]) / np.bincount(own["x"], own["mass"])

        outcomes = {f"ml_g{z}{s}": mean("y", z=z, s=s) for z, s in BASE_MEANS}
        return {"ml_m": mean("z"), "ml_r0": mean("s", z=0), "ml_r1": mean("s", z=1), **outcomes}

    def moments(self, nuisances):
        """Return the means of phi0, phi1 and delta, one row a stratum."""
        x, z, s, y, mass = (self.table[name].to_numpy() for name in self.table)
        at = {key: values[x] for key, values in nuisances.items()}
        pi, p = (1 - at["ml_m"], at["ml_m"]), {(0, 1): at["ml_r0"], (1, 1): at["ml_r1"]}
        mu = {(a, b): at[f"ml_g{a}{b}"] for a, b in BASE_MEANS}
        residuals = Residuals(Layout.of(), z, s, y.astype(float), pi, p, mu)
        score = PCEScore(*self.assumptions(x))
        parts = (score.of(residuals, u) for u in self.e)
        return np.array([[mass @ own.phi(0), mass @ own.phi(1), mass @ own.delta] for own in parts])

    def estimates(self, nuisances):
        control, treated, share = self.moments(nuisances).T
        return (treated - control) / share


def _chance(value, probability):
    return probability if value else 1 - probability
