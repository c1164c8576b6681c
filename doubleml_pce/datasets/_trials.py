"""Simulated trials with noncompliance, and with dropout, censored times, several arms or a mediator."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from doubleml_pce.datasets._packaging import generator_for, packaged

_COVARIATES = ["age", "severity", "female"]


def _trial(n_obs: int, random_state: int | None) -> tuple[pd.DataFrame, np.random.Generator]:
    rng = generator_for(random_state)
    frame = pd.DataFrame({"age": rng.uniform(40, 80, n_obs), "severity": rng.normal(size=n_obs)})
    frame = frame.assign(female=rng.binomial(1, 0.5, n_obs), assigned=rng.binomial(1, 0.5, n_obs))
    chance = expit(2.4 * frame["assigned"] - 1.3 + 0.5 * frame["severity"])
    return frame.assign(took=rng.binomial(1, chance)), rng


def make_pce_attrition(
    n_obs: int = 2000, *, random_state: int | None = None, return_type: str = "DoubleMLPCEData"
) -> Any:
    """Simulate a trial in which about a third of the outcomes are missing at random, most of them among the ill.

    Z is ``assigned``, S is ``took`` and Y is ``score``. Taking the treatment adds 2 to the score, so the compliers'
    effect is 2 and the others' is 0. Covariates are ``age``, ``severity`` and ``female``.

    Parameters
    ----------
    n_obs : int
        The number of rows.
    random_state : int, optional
        The seed. Without one, NumPy's global state is followed.
    return_type : {"DoubleMLPCEData", "DataFrame"}
        The form of the result.

    Returns
    -------
    DoubleMLPCEData or DataFrame
        The data.

    Examples
    --------
    >>> from doubleml_pce.datasets import make_pce_attrition
    >>> list(make_pce_attrition(random_state=0, return_type="DataFrame").columns)
    ['score', 'assigned', 'took', 'age', 'severity', 'female']
    """
    frame, rng = _trial(n_obs, random_state)
    severity = frame["severity"]
    took = frame["took"]
    score = 50 - 3 * severity - (frame["age"] - 60) / 10 + 2 * took + rng.normal(0, 3, n_obs)
    seen = rng.random(n_obs) < expit(0.2 + 0.5 * frame["assigned"] + 0.7 * took - 0.6 * severity)
    frame["score"] = score.where(seen)
    return packaged(frame, "score", "assigned", "took", _COVARIATES, return_type, attrition="at_random")


def make_pce_survival(
    n_obs: int = 2000, *, random_state: int | None = None, return_type: str = "DoubleMLPCEData"
) -> Any:
    """Simulate a trial with a censored time, two causes, and take-up that is unknown for some.

    Z is ``assigned``, S is ``took``, and Y is ``years`` of follow-up, at most 6. ``status`` is 0 if censored, 1 for
    relapse and 2 for death. Taking the treatment halves the hazard of relapse, and assignment does nothing else. The
    ill drop out sooner. Covariates are ``age``, ``severity`` and ``female``.

    Parameters
    ----------
    n_obs : int
        The number of rows.
    random_state : int, optional
        The seed. Without one, NumPy's global state is followed.
    return_type : {"DoubleMLPCEData", "DataFrame"}
        The form of the result.

    Returns
    -------
    DoubleMLPCEData or DataFrame
        The data.

    Examples
    --------
    >>> from doubleml_pce.datasets import make_pce_survival
    >>> list(make_pce_survival(random_state=0, return_type="DataFrame").columns)
    ['years', 'status', 'assigned', 'took', 'age', 'severity', 'female']
    """
    frame, rng = _trial(n_obs, random_state)
    severity = frame["severity"]
    took = frame["took"]
    dropout = 0.09 * np.exp(0.4 * severity - 0.4 * took)
    relapse = 0.2 * np.exp(0.6 * severity) * 0.5**took
    death = 0.05 * np.exp((frame["age"] - 60) / 20)
    times = rng.exponential(size=(3, n_obs)) / [dropout, relapse, death]
    times[0] = np.minimum(times[0], 6)
    known = rng.random(n_obs) < expit(3 - 0.6 * severity)
    outcomes = {"took": took, "years": times.min(axis=0), "status": times.argmin(axis=0)}
    frame = frame.assign(**{name: pd.Series(values).where(known) for name, values in outcomes.items()})
    return packaged(
        frame, "years", "assigned", "took", _COVARIATES, return_type, event_col="status", attrition="at_random"
    )


def make_pce_arms(n_obs: int = 3000, *, random_state: int | None = None, return_type: str = "DoubleMLPCEData") -> Any:
    """Simulate a trial of two ways to encourage a course, against usual care.

    Z is ``arm``: ``"usual care"``, ``"leaflet"`` or ``"coaching"``. S is ``took`` and Y is ``score``. The course adds
    2, and coaching another 1 whether or not it is taken. Covariates are ``age``, ``severity`` and ``female``.

    Parameters
    ----------
    n_obs : int
        The number of rows.
    random_state : int, optional
        The seed. Without one, NumPy's global state is followed.
    return_type : {"DoubleMLPCEData", "DataFrame"}
        The form of the result.

    Returns
    -------
    DoubleMLPCEData or DataFrame
        The data.

    Examples
    --------
    >>> from doubleml_pce.datasets import make_pce_arms
    >>> list(make_pce_arms(random_state=0, return_type="DataFrame").columns)
    ['score', 'arm', 'took', 'age', 'severity', 'female']
    """
    frame, rng = _trial(n_obs, random_state)
    arms = ["usual care", "leaflet", "coaching"]
    z = rng.integers(3, size=n_obs)
    severity = frame["severity"]
    took = rng.binomial(1, expit(1.2 * z - 1.3 + 0.5 * severity))
    score = 50 - 3 * severity - (frame["age"] - 60) / 10 + 2 * took + (z == 2) + rng.normal(0, 3, n_obs)
    frame = frame.assign(arm=np.array(arms)[z], took=took, score=score)
    return packaged(frame, "score", "arm", "took", _COVARIATES, return_type, arms=arms)


def make_pce_mediation(
    n_obs: int = 2000, *, random_state: int | None = None, return_type: str = "DoubleMLPCEData"
) -> Any:
    """Simulate a trial in which a course works partly through the hours of ``exercise`` that follow it.

    Z is ``assigned``, S is ``took`` and Y is ``score``. The course adds an hour, each hour adds 1.5, and the course
    adds 0.5 besides. So the compliers' indirect effect is 1.5 and their direct one 0.5, and the others' are 0.
    Covariates are ``age``, ``severity`` and ``female``.

    Parameters
    ----------
    n_obs : int
        The number of rows.
    random_state : int, optional
        The seed. Without one, NumPy's global state is followed.
    return_type : {"DoubleMLPCEData", "DataFrame"}
        The form of the result.

    Returns
    -------
    DoubleMLPCEData or DataFrame
        The data.

    Examples
    --------
    >>> from doubleml_pce.datasets import make_pce_mediation
    >>> list(make_pce_mediation(random_state=0, return_type="DataFrame").columns)
    ['score', 'assigned', 'took', 'exercise', 'age', 'severity', 'female']
    """
    frame, rng = _trial(n_obs, random_state)
    severity = frame["severity"]
    took = frame["took"]
    frame["exercise"] = 6 - 0.5 * severity + took + rng.normal(0, 1.2, n_obs)
    frame["score"] = 40 - 3 * severity + 1.5 * frame["exercise"] + 0.5 * took + rng.normal(0, 3, n_obs)
    return packaged(frame, "score", "assigned", "took", _COVARIATES, return_type, others=("exercise",))


def make_pce_marker(n_obs: int = 2000, *, random_state: int | None = None, return_type: str = "DoubleMLPCEData") -> Any:
    """Simulate a trial with a continuous marker through which the treatment has all its effect.

    Z is ``assigned``, S is ``marker`` and Y is ``score``. Each unit of the marker adds 0.5 to the score, so a person's
    effect is half of the change in their marker. The marker is lognormal, and given the covariates the correlation of
    its logarithm under treatment and under control is 0.5. Covariates are ``age``, ``severity`` and ``female``.

    Parameters
    ----------
    n_obs : int
        The number of rows.
    random_state : int, optional
        The seed. Without one, NumPy's global state is followed.
    return_type : {"DoubleMLPCEData", "DataFrame"}
        The form of the result.

    Returns
    -------
    DoubleMLPCEData or DataFrame
        The data.

    Examples
    --------
    >>> from doubleml_pce.datasets import make_pce_marker
    >>> list(make_pce_marker(random_state=0, return_type="DataFrame").columns)
    ['score', 'assigned', 'marker', 'age', 'severity', 'female']
    """
    frame, rng = _trial(n_obs, random_state)
    severity = frame["severity"]
    # Only one of each person's two markers is seen, so their correlation leaves no trace in the table.
    log_marker = 2.3 - 0.2 * severity + 0.25 * frame["assigned"] + rng.normal(0, 0.3, n_obs)
    # The last bit of an exponential depends on the processor. Rounding gives everyone the same table.
    frame["marker"] = np.exp(log_marker).round(3)
    frame["score"] = 45 - 2 * severity - (frame["age"] - 60) / 10 + 0.5 * frame["marker"] + rng.normal(0, 3, n_obs)
    return packaged(frame, "score", "assigned", "marker", _COVARIATES, return_type, s_continuous=True)
