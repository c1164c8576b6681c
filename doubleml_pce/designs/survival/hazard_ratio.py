"""Each stratum's marginal hazard ratio: the coefficient that Cox's model would give its two survival curves."""

from itertools import filterfalse

import numpy as np
from scipy.optimize import brentq

from doubleml_pce.analyses.base import ONLY_EQUAL_DISTRIBUTIONS, ONLY_STRONG_INSTRUMENT, Auditing, analysis
from doubleml_pce.analyses.checks.small_strata import share_warnings
from doubleml_pce.analyses.instrument.assumed import restricted
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Symptom
from doubleml_pce.core.quantiles import quantiles
from doubleml_pce.core.types import Array
from doubleml_pce.designs.survival.fitted_hazards import FittedHazards
from doubleml_pce.designs.survival.outcome import CENSORED_TIMES, censored_time
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.influence import Influence
from doubleml_pce.results.labels import stratum_index
from doubleml_pce.results.units.dominance import dominance_warnings

AVERAGE_HAZARD = Symptom("average_hazard", quotes_rows=False)

#: The time up to the horizon is cut into about so many steps, which the cells share, and into no fewer for any cell.
_STEPS = 40
_LEAST_STEPS = 8
#: The logarithm of the ratio is searched for within this distance of zero.
_REACH = 20.0
_AVERAGE = "If the hazards are not proportional, this is an average over time, which depends on the horizon."


@analysis(needs=CENSORED_TIMES, refuses=ONLY_EQUAL_DISTRIBUTIONS | ONLY_STRONG_INSTRUMENT, auditing=Auditing())
def hazard_ratio(fit: Fit) -> Estimates:
    """Estimate the hazard of a first event of any cause under treatment, over that under control."""
    outcome = censored_time(fit)
    _require_events(fit)
    n_strata = len(fit.strata)
    solved = list(FittedHazards(fit, (0, 1)).solved(_times(fit)))
    # The axes are the arm, the stratum, the repetition and the time. Each curve is sorted to fall.
    curves: Array = np.stack([values for values, _ in solved], axis=-1).reshape(2, n_strata, fit.n_rep, -1)
    curves = np.sort(curves)[..., ::-1]

    log_ratios = np.zeros((n_strata, fit.n_rep))
    influence = np.zeros((fit.n_rep, n_strata, solved[0][1].n_units))
    for position, stratum in enumerate(fit.strata):
        if fit.is_assumed(stratum):
            continue
        for rep in range(fit.n_rep):
            log_ratios[position, rep], slopes = _cox(curves[:, position, rep], stratum)
            both_arms = [position, n_strata + position]
            for slopes_at_time, (_, at_time) in zip(slopes.T, solved, strict=True):
                influence[rep, position] += slopes_at_time @ at_time.values[rep, both_arms]

    index = stratum_index(fit.strata)
    units = [fit.units(stratum) for stratum in fit.strata]
    notes = [*dominance_warnings(index, units), *share_warnings(fit), AVERAGE_HAZARD(_AVERAGE)]
    df = np.array([of_stratum.df for of_stratum in units])
    names = fit.sample.names
    title = f"Hazard ratio of {names.z}, for {names.y} {outcome.period}"
    estimand = fit.estimand("hazard_ratio", title, "ratio", horizon=outcome.end)
    result = Estimates(index, log_ratios, Influence(influence, fit.plan.seed, df), estimand, notes)
    return restricted(fit, result._over(fit.denominators))


def _times(fit: Fit) -> Array:
    """Return the ends of the steps: the times of the events or, if they are many, their quantiles in each cell."""
    sample = fit.sample
    has_event = sample.seen & (np.asarray(sample.event) > 0) & (sample.y <= fit.design.outcome.horizon)
    weights = sample.weigh(np.ones(len(sample)))
    by_cell = [rows for cell in fit.design.occupied if (rows := has_event & sample.rows(*cell)).any()]
    n_steps = max(_STEPS // len(by_cell), _LEAST_STEPS)
    levels = np.arange(1, n_steps + 1) / n_steps
    ends = [sample.y[rows] for rows in by_cell]
    if len(np.unique(np.concatenate(ends))) > _STEPS:
        ends = [quantiles(sample.y[rows], weights[rows], levels) for rows in by_cell]
    # Events may happen at time 0, so the first step starts before it.
    return np.r_[-1.0, np.unique(np.concatenate(ends))]


def _require_events(fit: Fit) -> None:
    sample = fit.sample
    has_event = (np.asarray(sample.event) > 0) & (sample.y <= fit.design.outcome.horizon)
    for stratum in filterfalse(fit.is_assumed, fit.strata):
        for arm in (0, 1):
            if not has_event[fit.rows(stratum, arm)].any():
                where = " or ".join(sample.names.cell(*cell) for cell in fit.cells_of(stratum, arms=[arm]))
                raise RefusalError(
                    f"0 rows with {where} have an event by the horizon, so the hazard ratio of {stratum} is 0 or "
                    "infinite. Report survival(), or leave them out of strata.",
                    "no_events",
                    [sample.names.event],
                )


def _cox(curves: Array, stratum: str) -> tuple[float, Array]:
    """Solve Cox's equation for two curves. Return the log ratio, and its derivative in every point of the curves."""
    d0, d1 = -np.diff(curves)
    r0, r1 = (curves[:, :-1] + curves[:, 1:]) / 2

    def at_risk(beta: float) -> Array:
        # Once both curves are at zero, a step adds nothing.
        return np.where(r0 + r1 > 0, r0 + np.exp(beta) * r1, 1.0)

    def terms(beta: float) -> Array:
        return (d1 * r0 - np.exp(beta) * d0 * r1) / at_risk(beta)

    if not (d0.any() and d1.any()) or terms(-_REACH).sum() <= 0 or terms(_REACH).sum() >= 0:
        raise RefusalError(
            f"The estimated curves of {stratum} show no events in one arm while the other is at risk, so their hazard "
            "ratio is 0 or infinite. Report survival(), or leave them out of strata.",
            "no_events",
        )
    beta = brentq(lambda beta: terms(beta).sum(), -_REACH, _REACH, xtol=1e-14)

    theta = np.exp(beta)
    by_events = np.array([-theta * r1, r0]) / at_risk(beta)
    by_at_risk = np.array([d1 - terms(beta), -theta * (d0 + terms(beta))]) / at_risk(beta)
    by_beta = by_at_risk[1] @ r1
    # A point of a curve starts one step and ends another.
    by_curve = np.zeros_like(curves)
    by_curve[:, :-1] += by_at_risk / 2 + by_events
    by_curve[:, 1:] += by_at_risk / 2 - by_events
    return beta, -by_curve / by_beta
