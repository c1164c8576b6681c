"""A simulation from potential outcomes, in which "glm" is right. Its truths are plain averages over a huge draw."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import binom

from doubleml_pce import DoubleMLPCE, DoubleMLPCEData

STRATA = ["compliers", "never_takers", "always_takers"]
DATA_OPTIONS = (
    *("x_cols", "cluster_cols", "weights_col", "propensity_col", "attrition", "event_col"),
    *("s_levels", "s_arm", "s_continuous", "landmark", "arms"),
)


def units(n, seed, **design):
    """Draw units with both potential values of S and Y. Treatment changes the outcome's location and spread.

    ``direct`` scales every effect that does not go through S. ``delta`` is added to the compliers' Y under
    treatment, which breaks principal ignorability.
    """
    return pd.DataFrame(_columns(n, seed, **design))


def _columns(n, seed, first_stage=2.0, direct=1.0, delta=0.0, clusters=None, binary=False):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, n))
    rank = rng.random(n)
    columns = {"a": a, "b": b, "z": rng.binomial(1, expit(0.5 * a))}
    shock = np.zeros(n)
    for name, count in (clusters or {}).items():
        columns[name] = rng.integers(count, size=n)
        shock += rng.normal(size=count)[columns[name]]
    for z in (0, 1):
        columns[f"s{z}"] = s = (rank < expit(first_stage * (z - 0.5) + 0.4 * b)).astype(int)
        mean = a + 0.5 * b + s + z * direct * (0.5 + 0.5 * b + 0.3 * s) + z * shock
        columns[f"y{z}"] = rng.binomial(1, expit(mean - 1)) if binary else mean + (1 + 0.5 * z) * rng.normal(size=n)
    columns["stratum"] = np.choose(columns["s1"] + columns["s0"], [1, 0, 2])
    columns["y1"] = columns["y1"] + delta * (columns["stratum"] == 0)
    return columns


def draw(n, seed, **design):
    """Return what is observed of the units."""
    columns = _columns(n, seed, **design)
    del columns["stratum"]
    for name in ("y", "s"):
        columns[name] = np.where(columns["z"], columns.pop(f"{name}1"), columns.pop(f"{name}0"))
    return pd.DataFrame(columns)


@cache
def members(**design):
    """Return two million units, as one table a stratum."""
    frame = units(2_000_000, 12345, **design)
    return [frame[frame["stratum"] == code] for code in range(3)]


def truth(**design):
    return np.array([(own["y1"] - own["y0"]).mean() for own in members(**design)])


def one_sided(frame):
    return frame.assign(s=frame["s"] * frame["z"])


def truncated(frame):
    return frame.assign(y=frame["y"].where(frame["s"] == 1))


def model(frame, *learners, **options):
    """Set up a seeded model, by default with "glm" and two folds."""
    build = partial(DoubleMLPCEData, frame, "y", "z", "s", accept=options.pop("table_accept", None))
    roles = {key: options.pop(key) for key in DATA_OPTIONS if key in options}
    data = build(**roles)
    is_stated = len(learners) > 1 and (
        isinstance(learners[1], float | dict | np.ndarray | list) or learners[1] == "randomized"
    )
    if "x_cols" not in roles and (is_stated or data.propensity_col is not None):
        # The treatment of draw() depends on a covariate, which only a listed one may do in a randomized study.
        data = build(data.x_cols, **roles)
    default = ["glm", "glm" if data.propensity_col is None else "auto", "glm"]
    return DoubleMLPCE(data, *(learners or default), **{"n_folds": 2, "random_state": 0} | options)


def fit(frame, *learners, **options):
    return model(frame, *learners, **options).fit(audit=False)


def external(fitted, *keys):
    """Return a model's predictions in the form that ``fit`` takes."""
    return {"z": {key: fitted.predictions[key][:, :, 0] for key in keys or fitted.predictions}}


def assert_same(first, second, rtol=1e-8):
    np.testing.assert_allclose(first.coef, second.coef, rtol=rtol, atol=1e-10)
    np.testing.assert_allclose(first.se, second.se, rtol=rtol, atol=1e-10)


def covered(estimates, true, **options):
    low, high = estimates.confint(**options).to_numpy().T
    return (low <= true) & (true <= high)


def assert_rate(events, rate=0.95):
    """Check that each column's frequency lies in the central 99.9 % of what the rate would give."""
    low, high = binom.interval(0.999, len(events), rate)
    counts = np.sum(events, axis=0)
    assert np.all((low <= counts) & (counts <= high)), f"{counts / len(events)} is not {rate}"


def timed(n, seed, *, ratio=0.6, early=0.0):
    """Draw a trial with exponential times, whose hazard is the same in every stratum: 0.5, times ``ratio`` if treated.

    Nobody whose time is at most ``early`` has S = 1.
    """
    rng = np.random.default_rng(seed)
    a = rng.normal(size=n)
    z = rng.binomial(1, 0.5, n)
    time = rng.exponential(2 / ratio**z)
    lost = rng.exponential(6 * np.exp(0.3 * a))
    y = np.minimum(time, lost)
    s = rng.binomial(1, expit(2.4 * z - 1.2 + 0.5 * a)) * (y > early)
    return pd.DataFrame({"a": a, "z": z, "s": s, "y": y, "event": 1 * (time <= lost)})


def timed_fit(frame, learners=(), **options):
    return fit(frame, *learners, **{"ml_c": "glm", "event_col": "event", "horizon": 3, "n_bins": 8} | options)
