"""A simulated drug trial with repeated visits."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.datasets._packaging import generator_for
from doubleml_pce.model.visit_data import DoubleMLPCEVisitData

#: By week, what the drug adds to the score of those who still take it.
_EFFECTS = {4: -1.0, 8: -2.0, 12: -3.0, 24: -4.0}
_COVARIATES = ["age", "baseline"]


def make_pce_visits(
    n_obs: int = 1000,
    *,
    deaths: bool = True,
    random_state: int | None = None,
    return_type: str = "DoubleMLPCEVisitData",
) -> Any:
    """Simulate a drug trial with four visits, in which those who do badly leave.

    The table has a row for each ``patient`` and ``week`` (4, 8, 12 and 24) up to their death or last visit. Z is
    ``drug``, and Y is a ``score`` of symptoms. Covariates are ``age`` and ``baseline``. ``on_drug`` is 1 while a
    treated patient takes the drug, and is blank for the controls. The drug prevents some deaths.

    For those who adhere, the effects at the four visits are -1, -2, -3 and -4. For the survivors, of whom some stop the
    drug, they are -0.95, -1.81, -2.59 and -3.30.

    Parameters
    ----------
    n_obs : int
        The number of patients.
    deaths : bool
        Whether some die. S is then ``alive``. Otherwise it is ``on_drug``, with ``s_arm=1``.
    random_state : int, optional
        The seed. Without one, NumPy's global state is followed.
    return_type : {"DoubleMLPCEVisitData", "DataFrame"}
        The form of the result. The data have ``s_absorbing=0`` and attrition.

    Returns
    -------
    DoubleMLPCEVisitData or DataFrame
        The data.

    Examples
    --------
    >>> from doubleml_pce.datasets import make_pce_visits
    >>> list(make_pce_visits(random_state=0, return_type="DataFrame").columns)
    ['patient', 'week', 'drug', 'age', 'baseline', 'alive', 'on_drug', 'score']
    """
    frame = _long_table(n_obs, deaths, generator_for(random_state))
    if return_type in ("DataFrame", pd.DataFrame):
        return frame
    if return_type not in ("DoubleMLPCEVisitData", DoubleMLPCEVisitData):
        message = f"return_type must be 'DoubleMLPCEVisitData' or 'DataFrame', but is {return_type!r}."
        raise RefusalError(message, "bad_argument")
    design: dict[str, Any] = {"id_col": "patient", "visit_col": "week", "s_absorbing": 0, "attrition": "at_random"}
    s_col, s_arm = ("alive", None) if deaths else ("on_drug", 1)
    return DoubleMLPCEVisitData(frame, "score", "drug", s_col, _COVARIATES, s_arm=s_arm, **design)


def _long_table(n_obs: int, deaths: bool, rng: np.random.Generator) -> pd.DataFrame:
    drug = rng.binomial(1, 0.5, n_obs)
    age = rng.uniform(45, 85, n_obs).round()
    baseline = rng.normal(30, 4, n_obs).round(1)
    people = pd.DataFrame({"patient": np.arange(1, n_obs + 1), "drug": drug, "age": age, "baseline": baseline})
    is_alive, takes_drug, is_followed = np.ones((3, n_obs), dtype=bool)
    # How a patient is doing, beyond what the covariates and the drug explain. It lasts from one visit to the next.
    course = rng.normal(0, 4, n_obs)
    visits = []
    for week, effect in _EFFECTS.items():
        has_row = is_followed & is_alive
        is_alive = is_alive & (rng.random(n_obs) >= deaths * expit(-3.0 + (age - 65) / 15 - 0.5 * drug))
        takes_drug = takes_drug & is_alive & (rng.random(n_obs) > expit(-3.1 + (baseline - 30) / 8))
        course = 0.8 * course + rng.normal(0, 2.4, n_obs)
        score = 28 + 0.6 * (baseline - 30) + (age - 65) / 10 + effect * drug * takes_drug + course
        measured = {
            "week": week,
            "alive": is_alive.astype(int),
            "on_drug": np.where(drug == 1, takes_drug, np.nan),
            "score": np.where(is_alive, score.round(1), np.nan),
        }
        visits.append(people.assign(**measured)[has_row])
        is_followed = is_followed & (rng.random(n_obs) > expit(-1.9 + (score - 28) / 5))
    columns = ["patient", "week", "drug", *_COVARIATES, "alive", "on_drug", "score"]
    return pd.concat(visits).sort_values(["patient", "week"], ignore_index=True)[columns]
