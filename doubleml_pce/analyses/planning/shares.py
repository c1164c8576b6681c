"""Plan a randomized trial from the shares that its strata are expected to have."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from doubleml_pce.analyses.planning.power import Question, checked_number
from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.text import suggestion
from doubleml_pce.results.labels import stratum_index

#: Each stratum's value of S under control and under treatment.
_PAIRS = {"compliers": (0, 1), "never_takers": (0, 0), "always_takers": (1, 1), "defiers": (1, 0)}
_ROUNDING = 1e-6


def plan_study(
    *,
    shares: Mapping[str, float],
    effect: ArrayLike | None = None,
    n: ArrayLike | None = None,
    power: ArrayLike | None = None,
    sd: float = 1.0,
    treated: float = 0.5,
    r2: float = 0.0,
    dropout: float = 0.0,
    cluster_size: float = 1,
    icc: float = 0.0,
    exclusion: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """Work out a trial's size, its power or the effect that it can detect, for each stratum.

    The test is two-sided and normal. The formulas assume that the covariates do not predict the strata, that the
    effect is constant, and that clusters are alike in size, S and dropout. Otherwise the errors are larger, so prefer
    :meth:`DoubleMLPCE.plan_study` if there is a pilot.

    Parameters
    ----------
    shares : dict
        The shares of ``"compliers"``, ``"never_takers"`` and ``"always_takers"``, which sum to 1. If treatment can
        only lower S, ``"defiers"`` take the compliers' place. A stratum that is left out has the share 0.
    effect, n, power : float or list of float
        Give two, of which one may be a list: the stratum's effect, the number of people who are randomized in both
        arms together, and the chance of a significant result.
    sd : float
        The outcome's standard deviation among people with the same treatment and S.
    treated : float
        The part of the people who are assigned to treatment.
    r2 : float
        The part of that variance which the covariates explain.
    dropout : float
        The part of the people whose outcome will be missing.
    cluster_size, icc : float
        If whole clusters are randomized, their size, and the intracluster correlation of what the covariates leave of
        the outcome.
    exclusion : bool
        Whether the effect will be estimated under the exclusion restriction. Only the compliers then have a row.
    level : float
        One less the size of the test.

    Returns
    -------
    DataFrame
        By stratum, and by the values of any list: ``n``, ``effect``, ``power`` and ``std err``. A computed ``n`` is
        rounded up, and the power is that of the rounded number. Its ``plot()`` draws the power curves.

    Examples
    --------
    >>> from doubleml_pce import plan_study
    >>> shares = {"compliers": 0.5, "never_takers": 0.3, "always_takers": 0.2}
    >>> plan_study(shares=shares, effect=0.3, power=0.8).round(2)
                      n  effect  power  std err
    stratum
    compliers       468     0.3    0.8     0.11
    never_takers    800     0.3    0.8     0.11
    always_takers  1122     0.3    0.8     0.11
    """
    question = Question.of(effect, n, power, level)
    present = _checked_shares(shares)
    sd = checked_number("sd", sd, lambda sd: (sd > 1e-150) & (sd < 1e150), "above 0")
    treated = checked_number("treated", treated, lambda part: (part > 0) & (part < 1), "strictly between 0 and 1")
    r2 = _checked_part("r2", r2)
    dropout = _checked_part("dropout", dropout)
    cluster_size = checked_number("cluster_size", cluster_size, lambda size: size >= 1, "at least 1")
    icc = checked_number("icc", icc, lambda icc: (icc >= 0) & (icc <= 1), "between 0 and 1")
    if not isinstance(exclusion, bool | np.bool_):
        raise WrongTypeError(f"exclusion must be True or False, but is {exclusion!r}.")

    arms = np.array([1 - treated, treated])

    def variance(chances: ArrayLike) -> float:
        """Return n times the variance of the difference of two cells' means, given each cell's chance in its arm."""
        seen = np.multiply(chances, 1 - dropout)
        # A person is correlated only with those of the cluster who are seen in the same cell.
        design_effects = 1 + (cluster_size - 1) * seen * icc
        return sd**2 * (1 - r2) * float(np.sum(design_effects / (arms * seen)))

    if exclusion:
        moved = _moved(present)
        variances = {moved: variance([1, 1]) / present[moved] ** 2}
    else:
        variances = {stratum: variance(_chances_of_cells(stratum, present)) for stratum in present}
    return question.answer(stratum_index(list(variances)), np.array(list(variances.values())))


def _chances_of_cells(stratum: str, shares: dict[str, float]) -> list[float]:
    """Return the part of each arm that shows the same S as a stratum does."""
    pair = _PAIRS[stratum]
    return [sum(share for other, share in shares.items() if _PAIRS[other][arm] == pair[arm]) for arm in (0, 1)]


def _moved(shares: dict[str, float]) -> str:
    """Return the stratum whose S the treatment changes."""
    for stratum in ("compliers", "defiers"):
        if stratum in shares:
            return stratum
    raise RefusalError(
        "With exclusion=True only the compliers have an effect, but their share is 0. Give them a share.", "zero_share"
    )


def _checked_part(name: str, given: Any) -> float:
    return checked_number(name, given, lambda part: (part >= 0) & (part < 1), "at least 0 and below 1")


def _checked_shares(given: Any) -> dict[str, float]:
    """Return the shares that are above zero, in the usual order of the strata."""
    if not isinstance(given, Mapping | pd.Series):
        raise WrongTypeError(
            f"shares must be a dict such as {{'compliers': 0.6, 'never_takers': 0.4}}, not a {type(given).__name__}. "
            "To plan from a fitted model, call its own plan_study()."
        )
    shares = {}
    for name, share in given.items():
        if name not in _PAIRS:
            message = f"shares names {name!r}, which is not a stratum. {suggestion(name, list(_PAIRS))}"
            raise RefusalError(message, "unknown_label")
        shares[name] = checked_number(f"The share of {name}", share, lambda share: share >= 0, "at least 0")
    total = sum(shares.values())
    if abs(total - 1) > _ROUNDING:
        remedy = "They seem to be percentages: divide them by 100." if round(total) == 100 else "List every stratum."
        raise RefusalError(f"shares must sum to 1, but sum to {total:.7g}. {remedy}", "bad_argument")
    present = {stratum: shares[stratum] for stratum in _PAIRS if shares.get(stratum, 0) > 0}
    if "compliers" in present and "defiers" in present:
        raise RefusalError(
            "shares has both compliers and defiers, but the formulas assume monotonicity. Leave out one of them, or "
            "fit a pilot under another model for the strata and call its plan_study().",
            "bad_argument",
        )
    return present
