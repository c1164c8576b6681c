"""Estimate the ends of the trimming bounds of Zhang and Rubin (2003) and Lee (2009), with covariates."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from doubleml_pce._progress import tracked
from doubleml_pce._types import Array, Cell
from doubleml_pce._warnings import Note, Symptom, warn
from doubleml_pce.analysis.checks.small_strata import share_warnings
from doubleml_pce.analysis.effects.scales import effects, title
from doubleml_pce.analysis.sensitivity.bounds import ENDS, Bounds
from doubleml_pce.analysis.sensitivity.thresholds import Thresholds
from doubleml_pce.analysis.support import require_monotonicity, require_respondents
from doubleml_pce.crossfit.derived import Derived, fit_derived
from doubleml_pce.design.keys import key_of
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.inference.fit import Fit, dominance_warnings
from doubleml_pce.inference.labels import stratum_index
from doubleml_pce.inference.units import ratio
from doubleml_pce.scores.outcomes import PrincipalIgnorability
from doubleml_pce.scores.trimming import SharedCell

#: With fewer rows, those whose fitted probabilities cross are no test of monotonicity.
_LEAST_CROSSING = 30
_NO_SHARPENING = (
    "Sharpening needs monotonicity at every value of the covariates, and gives falsely narrow bounds where it fails. "
    "Use bounds(sharpen=False)."
)
_FEW_MOVERS = "The data show few movers or none, so report the interval, and check the direction of monotonicity."


def bounds(fit: Fit, sharpen: bool) -> Bounds:
    """Bound each stratum's effect, whatever the differences between strata that share a cell."""
    require_monotonicity(fit, "bounds()")
    require_respondents(fit, "bounds()")
    if not isinstance(sharpen, bool):
        raise TypeError(f"sharpen must be True or False, but is {sharpen!r}.")
    messages, sharpen = [], sharpen and (fit.sample.x.shape[1] > 0 or bool(fit.plan.external))
    if sharpen and len(fit.plan.splits[0]) == 1:
        detail = (
            "with one fold, thresholds that vary with the covariates would make the bounds falsely narrow, so a "
            "constant one is used. Fit with n_folds=5, or pass sharpen=False."
        )
        messages, sharpen = [Symptom.NO_CROSS_FITTING(detail)], False
    plain = fit.rescored(fit.score.replace(PrincipalIgnorability()), fit.design)
    positive = dict(zip(fit.present, fit.shares.all_coef.min(axis=1) > 0, strict=True))
    strata = [u for u in fit.strata if positive[u]]
    index, units = stratum_index(strata, ENDS, "end"), [each for u in strata for each in [fit.units(u)] * 2]

    def estimate(sharpened: bool, said: list[str]) -> Estimates:
        solved = fit.collect(units, (_ends(plain, rep, strata, sharpened, said) for rep in range(fit.n_rep)))
        return Estimates(index, *solved, f"{title(fit)}: ends of the bounds", fit.origin)

    ends = estimate(sharpen, messages)
    if found := _signs_against_monotonicity(plain, ends, sharpen):
        # Sharpening is blamed only if the ends are in order without it.
        sharpening_fails = sharpen and not _crossed(estimate(False, []))
        messages.append(Symptom.NEGATIVE_SHARE(f"{found}. {_NO_SHARPENING if sharpening_fails else _FEW_MOVERS}"))
    messages += share_warnings(fit) + dominance_warnings(index, units)
    ends.notes = warn(dict.fromkeys(messages))
    return Bounds(ends, effects(fit).summary["coef"], f"{title(fit)}: bounds without principal ignorability")


def _movers(fit: Fit) -> str | None:
    return next((u for u in fit.present if fit.layout.step(u)), None)


def _ends(fit: Fit, rep: int, strata: list[str], sharpen: bool, messages: list[Note]) -> Iterator[tuple[float, Array]]:
    """Yield each stratum's lower and upper end in one repetition."""
    residuals, movers = fit.residuals(rep), _movers(fit)
    shared = {
        cell: SharedCell.of(fit.score.of(residuals, u), cell)
        for u in filter(None, [movers])
        for cell in fit.layout.cells_of(u)
        if cell in fit.layout.cells_of(*strata) and sum(cell in fit.layout.cells_of(v) for v in fit.present) > 1
    }
    most = _most(fit, rep, shared, sharpen, messages) if shared else {}
    for stratum in strata:
        own, ranges = fit.score.of(residuals, stratum), []
        for arm in (0, 1):
            cell = fit.layout.cell(stratum, arm)
            if cell not in shared:
                ranges.append((own.phi(arm),) * 2)
                continue
            low, high, total = -most[cell, -1], most[cell, 1], shared[cell].total()
            ranges.append((low, high) if stratum == movers else (total - high, total - low))
        yield ratio(fit.sample, ranges[1][0] - ranges[0][1], own.delta)
        yield ratio(fit.sample, ranges[1][1] - ranges[0][0], own.delta)


def _most(
    fit: Fit, rep: int, shared: dict[Cell, SharedCell], sharpen: bool, messages: list[Note]
) -> dict[tuple[Cell, int], Array]:
    """Return, for each cell and each sign of the outcome, the score of the upper bound on the movers' total."""
    sample, binary = fit.sample, fit.sample.is_binary(fit.cells)
    spreads = _spreads(fit, rep, shared) if sharpen and not binary else {}
    most, pending = {}, {}
    for cell, sign in tracked(product(shared, (1, -1)), 2 * len(shared), "Thresholds"):
        own, floor = shared[cell] if sign > 0 else shared[cell].negated(), float(min(sign, 0))
        thresholds = Thresholds(sample, own, floor if binary else None, spreads.get(cell), sharpen)
        t, by_fold, inside = np.empty(len(sample)), [], sample.rows(*cell) & sample.seen
        for training, test in fit.plan.splits[rep]:
            rule, rows = thresholds.learn(training), training[inside[training]]
            t[test] = rule(test)
            by_fold += [] if binary else [np.maximum(own.y[rows] - rule(rows), 0)]
        if binary:
            most[cell, sign] = own.most(t, (t == floor) * (own.mu - floor))
        else:
            entry = _entry(fit, cell, "above" if sign > 0 else "below", own.excess(t))
            pending[cell, sign] = own, t, replace(entry, by_fold=by_fold)
    if pending:
        entries = [entry for *_, entry in pending.values()]
        expected, given = fit_derived(sample, fit.plan, rep, entries, fit.n_jobs, "Trimmed outcomes")
        most |= {place: own.most(t, expected[entry.key]) for place, (own, t, entry) in pending.items()}
        messages += given
    return most


def _entry(fit: Fit, cell: Cell, kind: str, values: Array) -> Derived:
    key, y = key_of("ml_g", *cell), fit.sample.names.y
    about = f"the spread of {y}" if kind == "spread" else f"{y} {kind} a threshold"
    learner = None if cell in fit.design.thin else fit.plan.regressor(fit.sample)
    return Derived(*cell, learner, name=f"{key}_{kind}", about=about, values=values, like=key)


def _spreads(fit: Fit, rep: int, shared: dict[Cell, SharedCell]) -> dict[Cell, Array]:
    """Predict each cell's absolute residual, and keep the prediction above a tenth of its mean."""
    entries = {cell: _entry(fit, cell, "spread", np.abs(own.y - own.mu)) for cell, own in shared.items()}
    fitted = fit_derived(fit.sample, fit.plan, rep, entries.values(), fit.n_jobs, "Spread of the outcome")[0]
    means = {cell: fit.sample.mean(entry.values, entry.rows(fit.sample)) for cell, entry in entries.items()}
    return {cell: np.maximum(fitted[entries[cell].key], mean / 10) for cell, mean in means.items() if mean > 0}


def _crossed(ends: Estimates) -> list[str]:
    """Return the strata whose lower end lies above their upper one."""
    lower, upper = ends.coef.reshape(-1, 2).T
    crossed = lower > upper + 1e-9 * (np.abs(upper) + ends.se[1::2])
    return list(ends.index.get_level_values(0)[::2][crossed])


def _signs_against_monotonicity(fit: Fit, ends: Estimates, sharpened: bool) -> str:
    """Describe ends that cross, and a part of the rows in which treatment clearly moves S the other way."""
    found = []
    if crossed := _crossed(ends):
        found.append(f"the ends cross for {' and '.join(crossed)}")
    if sharpened and (movers := _movers(fit)) and np.median([*_crossing_statistics(fit, movers)]) < -3:
        found.append(f"the share of {movers} is clearly negative among the rows where it is predicted to be")
    return ", and ".join(found)


def _crossing_statistics(fit: Fit, movers: str) -> Iterator[float]:
    for own in fit.scores(movers):
        rows = (own.e < 0) & fit.sample.rows()
        if rows.sum() < _LEAST_CROSSING:
            yield 0.0
            continue
        share, influence = ratio(fit.sample, own.delta * rows, rows)
        yield share / max(fit.units(rows=rows).standard_error(influence), 1e-300)
