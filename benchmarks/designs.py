"""Simulation designs with known nuisances, for comparing learners."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from doubleml_pce.datasets import load_card

CELLS = {"compliers": (1, 0), "never_takers": (0, 0), "always_takers": (1, 1)}


@dataclass(frozen=True)
class Design:
    """Covariates, the log odds of Z and of S, and the outcome's mean (its log odds if binary)."""

    covariates: Callable
    treatment: Callable
    intermediate: Callable
    outcome: Callable
    binary: bool = False
    truncated: bool = False
    noise: Callable = lambda rng, x: rng.normal(size=len(x))

    def nuisances(self, x):
        link = expit if self.binary else np.asarray
        return {
            "ml_m": expit(self.treatment(x)),
            **{f"ml_r{z}": expit(self.intermediate(x, z)) for z in (0, 1)},
            **{f"ml_g{z}{s}": link(self.outcome(x, z, s)) for z in (0, 1) for s in (0, 1)},
        }

    def draw(self, n, seed):
        """Return a table and its true nuisances."""
        rng = np.random.default_rng(seed)
        x = self.covariates(rng, n)
        true = self.nuisances(x)
        z = rng.binomial(1, true["ml_m"])
        s = rng.binomial(1, np.where(z, true["ml_r1"], true["ml_r0"]))
        mean = np.choose(2 * z + s, [true[f"ml_g{a}{b}"] for a in (0, 1) for b in (0, 1)])
        y = rng.binomial(1, mean) if self.binary else mean + self.noise(rng, x)
        if self.truncated:
            y = np.where(s == 1, y, np.nan)
        return pd.DataFrame(x).add_prefix("x").assign(y=y, z=z, s=s), true


@cache
def true_effects(name):
    """Integrate the identification formula over four million draws of the covariates."""
    design, rng = DESIGNS[name], np.random.default_rng(0)
    sums = {stratum: np.zeros(2) for stratum in CELLS}
    for _ in range(20):
        true = design.nuisances(design.covariates(rng, 200_000))
        p1, p0 = true["ml_r1"], true["ml_r0"]
        for (stratum, (s1, s0)), e in zip(CELLS.items(), (p1 - p0, 1 - p1, p0), strict=True):
            sums[stratum] += e @ (true[f"ml_g1{s1}"] - true[f"ml_g0{s0}"]), e.sum()
    return pd.Series({stratum: total / mass for stratum, (total, mass) in sums.items()})


def _squares(x, count):
    return ((x[:, :count] ** 2 - 1) / np.sqrt(2)).sum(axis=1)


def _product_and_step(x):
    return x[:, 0] * x[:, 1] + 1.5 * ((x[:, 2] > 0.5) - 0.3)


def _ridge(x):
    return np.tanh(0.6 * (x[:, 0] + x[:, 2] - x[:, 4]))


def _correlated(rng, n, p, rho):
    return rng.normal(size=(n, p)) @ np.linalg.cholesky(rho ** np.abs(np.subtract.outer(range(p), range(p)))).T


def _mixed(rng, n):
    """Age, a skewed income, two indicators and two scores."""
    return np.column_stack(
        [
            rng.uniform(-1.7, 1.7, n),
            rng.lognormal(0, 0.7, n),
            rng.binomial(1, [0.5, 0.25], (n, 2)),
            rng.normal(size=(n, 2)),
        ]
    )


def _survey(rng, n):
    """A count, a duration, two proportions, two indicators and four correlated scores."""
    return np.column_stack(
        [
            rng.poisson(2, n),
            rng.exponential(size=n),
            rng.beta(2, 2, (n, 2)),
            rng.binomial(1, [0.4, 0.6], (n, 2)),
            _correlated(rng, n, 4, 0.5),
        ]
    )


@cache
def _card():
    """Black, age, three for the family, eight regions, and three more indicators."""
    return load_card("DataFrame").iloc[:, 3:].drop(columns="agesq").to_numpy(dtype=float)


def _background(x):
    return -0.8 * x[:, 0] + 0.9 * x[:, 13] - 0.5 * x[:, 14] * (1 + x[:, 0]) + 0.4 * x[:, 6]


def _corner(x):
    return 2.0 * ((x[:, 0] > 0.3) & (x[:, 1] > -0.2)) - 0.45


def _waves(x):
    return np.sin(4 * x[:, 0]) + 0.7 * np.cos(5 * x[:, 1])


DESIGNS = {
    "paper": Design(
        lambda rng, n: np.column_stack([rng.normal(0.25, 1, (n, 4)), rng.binomial(1, 0.5, n)]),
        lambda x: 0.4 * _squares(x, 4),
        lambda x, z: 0.4 * (2 * z - 1 - _squares(x, 4)),
        lambda x, z, s: _squares(x, 5) * (1 + z + s) / 4,
    ),
    "interactions": Design(
        lambda rng, n: rng.normal(size=(n, 5)),
        lambda x: 0.6 * _product_and_step(x),
        lambda x, z: 1.6 * z - 0.8 + 0.4 * _product_and_step(x) + 0.3 * x[:, 3],
        lambda x, z, s: _product_and_step(x) * (1 + 0.3 * z) + 0.5 * x[:, 3] + z * (0.5 + 0.5 * s),
    ),
    "sparse": Design(
        lambda rng, n: _correlated(rng, n, 40, 0.4),
        lambda x: 0.6 * x[:, 0] - 0.4 * x[:, 5] + 0.3 * (x[:, 10] ** 2 - 1),
        lambda x, z: 1.6 * z - 0.8 + 0.5 * x[:, 0] + 0.4 * x[:, 15],
        lambda x, z, s: x[:, 0] * (1 + 0.3 * z) - 0.6 * x[:, 5] + 0.5 * x[:, 10] ** 2 + np.sin(x[:, 15]) + z * s,
    ),
    "binary": Design(
        _mixed,
        lambda x: 0.5 * x[:, 0] + 0.6 * np.log(x[:, 1]) - 0.5 * x[:, 2] + 0.2,
        lambda x, z: 1.6 * z - 0.9 + 0.4 * x[:, 0] + 0.6 * x[:, 3] - 0.3 * x[:, 4],
        lambda x, z, s: -1 + 0.5 * x[:, 0] + 0.3 * x[:, 0] ** 2 + 0.8 * np.log(x[:, 1]) - 0.6 * x[:, 2] + 0.7 * z * s,
        binary=True,
    ),
    "truncation": Design(
        _mixed,
        lambda x: 0.8 * np.sin(2 * x[:, 0]) + 0.5 * x[:, 4] * (2 * x[:, 2] - 1),
        lambda x, z: 0.3 + 0.9 * z - 0.5 * x[:, 0] + 0.5 * np.log(x[:, 1]),
        lambda x, z, s: np.sin(2 * x[:, 0]) + np.log(x[:, 1]) + 1.2 * x[:, 4] * x[:, 2] + z * (0.5 + 0.3 * x[:, 0]),
        truncated=True,
    ),
    "saturating": Design(
        lambda rng, n: _correlated(rng, n, 8, 0.3),
        lambda x: _ridge(x) + 0.5 * (np.abs(x[:, 1]) - 0.8),
        lambda x, z: 1.5 * z - 0.7 + 0.6 * _ridge(x) - 0.4 * np.maximum(x[:, 5], 0),
        lambda x, z, s: 1.5 * _ridge(x) + np.abs(x[:, 1]) + np.exp(0.4 * x[:, 5]) * (1 + 0.3 * z) + 0.5 * z * s,
        noise=lambda rng, x: rng.standard_t(5, len(x)) * (0.6 + 0.3 * np.abs(x[:, 0])),
    ),
    "survey": Design(
        _survey,
        lambda x: 0.5 * np.sqrt(x[:, 0]) - 0.6 * x[:, 1] * x[:, 4] + 0.6 * np.cos(3 * x[:, 2]) - 0.4,
        lambda x, z: (1.2 + 0.8 * x[:, 5]) * z - 1 + 0.5 * np.log1p(x[:, 0]) - 0.5 * np.minimum(x[:, 6], 0.5),
        lambda x, z, s: 0.4 * x[:, 0] - x[:, 1] * x[:, 4] + 2 * x[:, 2] ** 2 * (1 + z) + s * (0.5 + z * x[:, 5]),
        noise=lambda rng, x: rng.gamma(2, 0.7, len(x)) - 1.4,
    ),
    "real covariates": Design(
        lambda rng, n: _card()[rng.integers(len(_card()), size=n)],
        lambda x: 0.2 + 0.8 * _background(x) + 0.05 * (x[:, 1] - 28),
        lambda x, z: 1.4 * z - 1.2 + 0.5 * _background(x) + 0.5 * x[:, 2],
        lambda x, z, s: (
            0.7 * _background(x) + np.log(x[:, 1] - 22) + 0.3 * x[:, 15] + s * (0.3 + z * (0.6 - 0.3 * x[:, 0]))
        ),
    ),
    "covarying": Design(
        lambda rng, n: rng.normal(size=(n, 6)),
        lambda x: 0.4 * x[:, 0] + 0.4 * x[:, 1],
        lambda x, z: -1 + 0.3 * x[:, 1] + z * (0.4 + 2.6 * expit(1.5 * x[:, 0])),
        lambda x, z, s: 0.5 * x[:, 0] + x[:, 1] + z * s * (1 + 0.6 * x[:, 0]) + 0.2 * z * x[:, 0],
    ),
    "corner": Design(
        lambda rng, n: rng.normal(size=(n, 5)),
        lambda x: 0.9 * _corner(x),
        lambda x, z: 1.6 * z - 0.8 + 0.4 * _corner(x) + 0.3 * x[:, 2],
        lambda x, z, s: _corner(x) * (1.2 + 0.3 * z) + 0.5 * x[:, 2] + z * s,
    ),
    "waves": Design(
        lambda rng, n: rng.normal(size=(n, 5)),
        lambda x: 0.8 * _waves(x),
        lambda x, z: 1.6 * z - 0.8 + 0.3 * _waves(x) + 0.3 * x[:, 2],
        lambda x, z, s: _waves(x) + 0.5 * x[:, 2] + z * s,
    ),
    "held-out clinic": Design(
        _mixed,
        lambda x: 0.7 * np.minimum(x[:, 1], 2) - 0.5 * x[:, 0] * x[:, 3] + 0.4 * x[:, 4] - 0.6,
        lambda x, z: 1.5 * z - 0.6 - 0.4 * x[:, 0] ** 2 * (1 - 0.5 * z) + 0.5 * x[:, 2],
        lambda x, z, s: np.sqrt(x[:, 1]) * (1 + s) - x[:, 0] * x[:, 3] + (z - 0.5) * np.tanh(2 * x[:, 4]) + z * s,
        noise=lambda rng, x: rng.laplace(0, 0.5 + 0.3 * x[:, 2]),
    ),
    "held-out vote": Design(
        _survey,
        lambda x: 0.4 * (x[:, 6] - x[:, 8]) + 0.7 * (x[:, 0] > 2) - 1.5 * x[:, 3] + 0.5,
        lambda x, z: z * (1 + 1.5 * x[:, 3]) - 1 + 0.3 * x[:, 7] * x[:, 4],
        lambda x, z, s: (
            0.6 * x[:, 6] * (1 - 0.5 * s) - 0.4 * x[:, 8] + 0.3 * x[:, 0] - 2 * x[:, 3] + z * s * (0.4 + x[:, 5])
        ),
        binary=True,
    ),
}
