"""Coverage with a continuous S: of the strata's effects, the line, and the joint band of the curve.

    python benchmarks/continuous.py [--designs marker] [--runs 200] [--seed 1000] [--jobs 2]

Runs are kept in build/continuous. Delete that folder after changing the code.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from runner import coverage_rows, run_designs
from scipy.interpolate import CubicSpline
from scipy.special import expit, ndtr
from scipy.stats import poisson

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData, PCEScore, StrataCorrelation


def marker(x, z, score):
    return np.exp(0.4 * x[0] + 0.3 * np.sin(1.5 * x[1]) + 0.35 * z + (0.4 + 0.15 * np.tanh(x[2])) * score)


def count(x, z, score):
    return poisson.ppf(ndtr(score), np.exp(1 + 0.35 * np.tanh(x[0]) + 0.2 * np.abs(x[1]) + 0.3 * z)) / 3


def dose(x, z, score):
    return z * np.clip(0.8 + 0.4 * x[0] + 0.2 * np.sin(x[1]) + 0.8 * score, 0, 2)


def normal(x, z, score):
    return 1.5 + 0.4 * x[0] + 0.3 * x[1] + 0.4 * z + 0.7 * score


def two_modes(x, z, score):
    """The covariates set the weights of two modes, which the fitted law cannot follow."""
    return 1 + 1.5 * (score > -1.5 * x[0] - 0.5 * z) + 0.25 * score


def titre(x, z, score):
    """A titre in twofold dilutions, as its logarithm."""
    level = (
        3
        + 0.9 * (x[0] > 0.5)
        - 0.25 * x[1] ** 2
        + z * (1 + 0.5 * np.tanh(x[3]))
        + (1.1 + 0.3 * z) * np.sinh(0.8 * score)
    )
    return np.clip(np.round(level), 0, 9) / 3


def pills(x, z, score):
    """The fraction taken of the drug or the placebo. This design was written after the code was finished."""
    spread = 0.9 + 0.3 * (x[1] > 0)
    return expit(1.3 + 0.5 * x[0] - 0.4 * np.abs(x[3]) - 0.4 * z + spread * score).round(2)


def outcome_of_pills(x, z, s):
    return 0.6 * x[0] + 0.4 * np.cos(x[2]) + 0.5 * s + 1.5 * z * s**2


def saturating_outcome(x, z, s):
    return 2 * np.tanh(s - 1) + 0.5 * x[0] * x[2] + 0.6 * (x[1] > 0) + 0.2 * z


def curved_outcome(x, z, s):
    return 0.7 * x[0] + 0.5 * np.abs(x[1]) + np.log1p(s) * (1 + 0.3 * np.tanh(x[2])) + 0.3 * z


def linear_outcome(x, z, s):
    return 0.7 * x[0] + 0.4 * x[2] + (0.6 + 0.2 * z) * s - 1


@dataclass(frozen=True)
class Design:
    s: Callable
    outcome: Callable = curved_outcome
    margin: float = 0.3
    rho: float = 0.5
    n: int = 2000
    learner: str = "auto"
    binary: bool = False
    weighted: bool = False
    n_clusters: int = 0

    def people(self, rng, n):
        """Return the covariates, and both values of S and of the mean outcome."""
        x = rng.normal(size=(4, n))
        first, second = rng.normal(size=(2, n))
        scores = [first, self.rho * first + np.sqrt(1 - self.rho**2) * second]
        s = [self.s(x, z, scores[z]) for z in (0, 1)]
        means = [self.outcome(x, z, s[z]) for z in (0, 1)]
        return x, s, expit(means) if self.binary else means

    def data(self, rng):
        x, s, means = self.people(rng, self.n)
        z = rng.binomial(1, expit(0.4 * x[0] + 0.3 * x[2]))
        frame = pd.DataFrame(x.T).add_prefix("x").assign(z=z, s=np.choose(z, s))
        mean = np.choose(z, means)
        frame["y"] = rng.binomial(1, mean) if self.binary else mean + rng.normal(size=self.n)
        roles = {}
        if self.n_clusters:
            frame["site"] = rng.integers(self.n_clusters, size=self.n)
            frame["y"] += z * rng.normal(0, 0.4, self.n_clusters)[frame["site"]]
            roles["cluster_cols"] = "site"
        if self.weighted:
            # Rows with a low outcome are sampled half as often.
            frame["w"] = np.where(frame["y"] < 0, 2.0, 1.0)
            frame = frame[rng.random(self.n) < 1 / frame["w"]]
            roles["weights_col"] = "w"
        return DoubleMLPCEData(frame, "y", "z", "s", s_continuous=True, **roles)


LINEAR = {"s": normal, "outcome": linear_outcome, "learner": "glm"}
DESIGNS = {
    "marker": Design(marker),
    "count": Design(count, margin=0),
    "one-sided dose": Design(dose),
    "titre": Design(titre, saturating_outcome, margin=0.1, rho=0.6),
    "held-out pills": Design(pills, outcome_of_pills, margin=0.05, rho=0.4),
    "two modes": Design(two_modes),
    "500 rows": Design(marker, n=500),
    "glm, clusters": Design(**LINEAR, n_clusters=40),
    "glm, weights": Design(**LINEAR, weighted=True),
    "glm, binary outcome": Design(**LINEAR, binary=True),
    "glm, negative correlation": Design(**LINEAR, rho=-0.5),
}


@cache
def population(design):
    """Return everyone's change in S, and their effect."""
    _, (s0, s1), (control, treated) = DESIGNS[design].people(np.random.default_rng(0), 400_000)
    return s1 - s0, treated - control


def natural_spline(change, knots):
    """Return a basis of the natural cubic splines, which are straight beyond the outer knots."""
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = np.clip(change, knots[0], knots[-1])
    return spline(inside) + (change - inside)[:, None] * spline(inside, 1)


def true_curve(design, curve):
    change, effect = population(design)

    def basis(at):
        terms = natural_spline(at, curve.knots)
        return np.column_stack([terms, at == 0]) if design == "one-sided dose" else terms

    return basis(curve.index.to_numpy()) @ np.linalg.lstsq(basis(change), effect)[0]


def run(design, seed):
    settings = DESIGNS[design]
    data = settings.data(np.random.default_rng([seed, 28]))
    score = PCEScore(StrataCorrelation(settings.rho))
    learners = [settings.learner] * 3
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pce = DoubleMLPCE(data, *learners, margin=settings.margin, score=score, random_state=seed).fit(audit=False)
    change, effect = population(design)
    step = np.sign(change) * (np.abs(change) > settings.margin + 1e-9)
    effects = [effect[step == {"rises": 1, "stays": 0, "falls": -1}[stratum]].mean() for stratum in pce.strata]
    rows = coverage_rows({"effects": (pce, effects), "line": (pce.projection(), np.polyfit(change, effect, 1)[::-1])})

    curve = pce.effect_curve()
    truth = true_curve(design, curve)
    low, high = curve.confint(joint=True).to_numpy().T
    is_silent = not any(str(warning.message).startswith("Wrong shape") for warning in caught)
    rates = {"joint band": ((low <= truth) & (truth <= high)).all(), "shape not warned of": is_silent}
    return pd.concat([rows, pd.DataFrame({"result": list(rates), "row": 0, "covered": list(rates.values())})])


if __name__ == "__main__":
    run_designs(run, DESIGNS, "build/continuous", __doc__, runs=200)
