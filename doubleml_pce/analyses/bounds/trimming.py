"""Estimate the ends of the trimming bounds of Zhang and Rubin (2003) and Lee (2009), with covariates."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.special import ndtr

from doubleml_pce.analyses.base import ONLY_BINARY_S, ONLY_MONOTONICITY, ONLY_RESPONDENTS, ONLY_UNCENSORED, analysis
from doubleml_pce.analyses.bounds.result import ENDS, Bounds
from doubleml_pce.analyses.bounds.thresholds import Thresholds
from doubleml_pce.analyses.checks.direction import REFUTING_TAIL
from doubleml_pce.analyses.checks.small_strata import share_warnings
from doubleml_pce.analyses.effects.probabilities import mean_rule
from doubleml_pce.analyses.effects.scales import effects
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.refits import refitter_of
from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.notes import Note
from doubleml_pce.core.progress import tracked
from doubleml_pce.core.symptoms import NO_CROSS_FITTING
from doubleml_pce.core.types import Array, Cell, Fold
from doubleml_pce.crossfit.derived import Derived, fit_derived
from doubleml_pce.crossfit.nuisances.keys import key_of
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.intervals.wald import Wald, quantile
from doubleml_pce.results.labels import stratum_index
from doubleml_pce.results.units.base import ratio
from doubleml_pce.results.units.dominance import dominance_warnings
from doubleml_pce.scores.outcomes import PrincipalIgnorability
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.score import StratumScore
from doubleml_pce.scores.trimming import SharedCell

#: With fewer rows, those whose fitted probabilities cross are no test of monotonicity.
_LEAST_CROSSING = 30
#: Among those rows, a share that is three standard errors below zero refutes it.
_CROSSING_TAIL = ndtr(-3)
#: Ends that cross by less than this part of a standard error change no interval by much.
_MATTERS = 0.1
_UNCENSORED = {"censoring": f"{ONLY_UNCENSORED['censoring']} To relax principal ignorability, call sensitivity()."}


@analysis(refuses=ONLY_BINARY_S | _UNCENSORED | ONLY_MONOTONICITY | ONLY_RESPONDENTS)
def bounds(fit: Fit, sharpen: bool) -> Bounds:
    """Bound each stratum's effect, whatever the differences between strata that share a cell."""
    if not isinstance(sharpen, bool):
        raise WrongTypeError(f"sharpen must be True or False, but is {sharpen!r}.")
    estimates = effects(fit).summary["coef"]
    fit = fit.unrestricted()
    has_covariates = fit.sample.x.shape[1] > 0 or bool(fit.plan.external)
    sharpen = sharpen and has_covariates
    messages = []
    if sharpen and len(fit.plan.splits[0]) == 1:
        detail = (
            "with one fold, thresholds that vary with the covariates would make the bounds falsely narrow, so a "
            "constant one is used. Fit with n_folds=5, or pass sharpen=False."
        )
        messages.append(NO_CROSS_FITTING(detail))
        sharpen = False
    plain = fit.rescored(fit.score.replace(PrincipalIgnorability()), fit.design)
    sizes = fit.sizes
    has_share = dict(zip(sizes.index, sizes.all_coef.min(axis=1) > 0, strict=True))
    strata = [stratum for stratum in fit.strata if has_share[stratum]]
    index = stratum_index(strata, ENDS, "end")
    units = []
    for stratum in strata:
        units += [fit.units(stratum)] * len(ENDS)
    values, influence = fit.collect(units, (_ends(plain, rep, strata, sharpen, messages) for rep in range(fit.n_rep)))
    ends = Estimates(index, values, influence, fit.effect(": ends of the bounds", analysis="bounds"))
    if found := _signs_against_monotonicity(plain, ends):
        names = fit.sample.names
        raise RefusalError(
            f"The data contradict monotonicity of {names.s!r} in {names.z!r}: {found}. No bounds hold without it. "
            "test_monotonicity() shows where it fails. If the direction differs between groups, fit each group by "
            "itself, with its own direction.",
            "crossed_bounds",
            [names.z, names.s],
        )
    ends = _in_order(ends)._ruled(_rule_of_events(plain, strata))._over(fit.denominators)
    messages += share_warnings(fit) + dominance_warnings(index, units)
    return Bounds(ends._noted(messages), estimates, f"{fit.title}: bounds without principal ignorability")


def _in_order(ends: Estimates) -> Estimates:
    """Exchange ends that cross by chance, as they often do where there are hardly any movers."""
    values = ends.all_coef
    n_ends, n_rep = values.shape
    order = np.argsort(values.reshape(-1, 2, n_rep), axis=1, kind="stable").reshape(n_ends, n_rep)
    order += np.arange(n_ends)[:, None] // 2 * 2
    influence = replace(ends._influence, values=ends._influence.values[np.arange(n_rep)[:, None], order.T])
    return Estimates(ends.index, np.take_along_axis(values, order, axis=0), influence, ends._estimand)


def _rule_of_events(fit: Fit, strata: list[str]) -> Wald:
    """Write each end with the means of the stratum's cells. At worst, all events of a cell belong to the stratum."""
    shares = fit.sizes.summary["coef"]
    weights = np.zeros((len(strata), len(fit.strata), 2))
    for (row, stratum), arm in product(enumerate(strata), (0, 1)):
        cells = fit.layout.cells_of(stratum, arms=[arm])
        of_cells = shares[[other for other in fit.present if fit.layout.cell(other, arm) in cells]].sum()
        weights[row, fit.strata.index(stratum), arm] = (2 * arm - 1) * max(of_cells / shares[stratum], 1)
    return mean_rule(fit).combine(np.repeat(weights.reshape(len(strata), 2 * len(fit.strata)), len(ENDS), axis=0))


def _movers(fit: Fit) -> str | None:
    """Return the stratum whose S treatment changes, if it has a share."""
    return next((stratum for stratum in fit.present if fit.layout.step(stratum)), None)


def _shared_cells(fit: Fit, residuals: Residuals, strata: list[str]) -> dict[Cell, SharedCell]:
    """Return those of the strata's cells in which the movers are mixed with another stratum."""
    movers = _movers(fit)
    if movers is None:
        return {}
    shared = {}
    for cell in fit.layout.cells_of(movers):
        n_strata = sum(cell in fit.layout.cells_of(stratum) for stratum in fit.present)
        if n_strata > 1 and cell in fit.layout.cells_of(*strata):
            shared[cell] = SharedCell.of(fit.score.of(residuals, movers), cell)
    return shared


def _ends(fit: Fit, rep: int, strata: list[str], sharpen: bool, messages: list[Note]) -> Iterator[tuple[float, Array]]:
    """Yield each stratum's lower and upper end in one repetition."""
    residuals = fit.residuals(rep)
    shared = _shared_cells(fit, residuals, strata)
    most = _most(fit, rep, shared, sharpen, messages) if shared else {}

    def range_of_total(score: StratumScore, arm: int) -> Array:
        cells = [fit.layout.cell(pair.stratum, arm) for pair in score.parts]
        # If a union has both strata of a cell, their total is known.
        is_whole = [cells.count(cell) > 1 for cell in cells]
        return np.sum([range_of_pair(pair, arm, whole) for pair, whole in zip(score.parts, is_whole, strict=True)], 0)

    def range_of_pair(score: StratumScore, arm: int, has_whole_cell: bool) -> tuple[Array, Array]:
        cell = fit.layout.cell(score.stratum, arm)
        if has_whole_cell or cell not in shared:
            known = score.phi(arm)
            return known, known
        movers_low = -most[cell, -1]
        movers_high = most[cell, 1]
        if score.stratum == _movers(fit):
            return movers_low, movers_high
        total = shared[cell].total()
        return total - movers_high, total - movers_low

    for stratum in strata:
        score = fit.score.of(residuals, stratum)
        control_low, control_high = range_of_total(score, 0)
        treated_low, treated_high = range_of_total(score, 1)
        yield ratio(fit.sample, treated_low - control_high, score.delta)
        yield ratio(fit.sample, treated_high - control_low, score.delta)


def _most(
    fit: Fit, rep: int, shared: dict[Cell, SharedCell], sharpen: bool, messages: list[Note]
) -> dict[tuple[Cell, int], Array]:
    """Return, for each cell and each sign of the outcome, the score of the upper bound on the movers' total."""
    sample = fit.sample
    is_binary = sample.is_binary(fit.cells)
    spreads = _spreads(fit, rep, shared) if sharpen and not is_binary else {}
    most = {}
    # Unless the outcome is binary, the mean excess over the threshold has to be learned. That is done for all at once.
    pending = {}
    for cell, sign in tracked(product(shared, (1, -1)), 2 * len(shared), "Thresholds"):
        signed = shared[cell] if sign > 0 else shared[cell].negated()
        floor = float(min(sign, 0)) if is_binary else None
        rules = Thresholds(sample, signed, floor, spreads.get(cell), sharpen)
        thresholds, excesses = _cross_fitted(rules, fit.plan.splits[rep], sample.rows(*cell) & sample.seen)
        if floor is not None:
            is_lowest = thresholds == floor
            most[cell, sign] = signed.most(thresholds, is_lowest * (signed.mu - floor)) + is_lowest * signed.remainder
        else:
            nuisance = _derived_nuisance(fit, cell, "above" if sign > 0 else "below", signed.excess(thresholds))
            pending[cell, sign] = (signed, thresholds, replace(nuisance, by_fold=excesses))
    if pending:
        nuisances = [nuisance for _, _, nuisance in pending.values()]
        expected, warnings = refitter_of(fit).expected(fit, rep, nuisances, "Trimmed outcomes")
        for place, (signed, thresholds, nuisance) in pending.items():
            mean, remainder = expected[nuisance.key]
            most[place] = signed.most(thresholds, mean) + remainder
        messages += warnings
    return most


def _cross_fitted(rules: Thresholds, folds: list[Fold], in_cell: Array) -> tuple[Array, list[Array]]:
    """Return each row's threshold and, for an outcome that is not binary, each fold's training excesses."""
    thresholds = np.empty(len(in_cell))
    excesses = []
    for training, test in folds:
        rule = rules.learn(training)
        thresholds[test] = rule(test)
        if rules.floor is None:
            rows = training[in_cell[training]]
            excesses.append(np.maximum(rules.cell.y[rows] - rule(rows), 0))
    return thresholds, excesses


def _derived_nuisance(fit: Fit, cell: Cell, kind: str, values: Array) -> Derived:
    """Return the nuisance that learns a function of the outcome in a cell."""
    key = key_of("ml_g", *cell)
    y = fit.sample.names.y
    about = f"the spread of {y}" if kind == "spread" else f"{y} {kind} a threshold"
    learner = None if cell in fit.design.thin else fit.plan.regressor(fit.sample)
    return Derived(
        *cell, learner, name=f"{key}_{kind}", about=about, values=values, like=key, is_spread=kind == "spread"
    )


def _spreads(fit: Fit, rep: int, shared: dict[Cell, SharedCell]) -> dict[Cell, Array]:
    """Predict each cell's absolute residual, and keep the prediction above a tenth of its mean."""
    entries = {cell: _derived_nuisance(fit, cell, "spread", np.abs(part.y - part.mu)) for cell, part in shared.items()}
    fitted, _ = fit_derived(fit.sample, fit.plan, rep, entries.values(), fit.n_jobs, "Spread of the outcome")
    means = {cell: fit.sample.mean(entry.values, entry.rows(fit.sample)) for cell, entry in entries.items()}
    return {cell: np.maximum(fitted[entries[cell].key], mean / 10) for cell, mean in means.items() if mean > 0}


def _clearly_crossed(ends: Estimates) -> list[str]:
    """Return the strata whose lower end lies above their upper one by more than chance, and by enough to matter."""
    strata = ends.index.get_level_values(0)[::2]
    if strata.empty:
        return []
    widths = ends._combine(np.kron(np.eye(len(strata)), [-1, 1]), strata, ends._estimand)
    is_clear = widths.coef < quantile(REFUTING_TAIL, widths.df) * widths.se
    return list(strata[is_clear & (widths.coef < -_MATTERS * ends.se[1::2])])


def _signs_against_monotonicity(fit: Fit, ends: Estimates) -> str:
    """Describe ends that cross, and a part of the rows in which treatment clearly moves S the other way."""
    found = []
    if crossed := _clearly_crossed(ends):
        found.append(f"the ends of the bounds cross for {' and '.join(crossed)}")
    movers = _movers(fit)
    limit = quantile(_CROSSING_TAIL, fit.units().df)
    # Without cross-fitting, the rows with a negative prediction are chosen by their own noise.
    if len(fit.plan.splits[0]) > 1 and movers and np.median(list(_crossing_statistics(fit, movers))) < limit:
        found.append(f"the share of {movers} is clearly negative among the rows where it is predicted to be")
    return ", and ".join(found)


def _crossing_statistics(fit: Fit, movers: str) -> Iterator[float]:
    """Yield each repetition's t statistic for the movers' share among the rows where it is fitted as negative."""
    for score in fit.scores(movers):
        rows = (score.e < 0) & fit.sample.rows()
        if rows.sum() < _LEAST_CROSSING:
            yield 0.0
            continue
        share, influence = ratio(fit.sample, score.delta * rows, rows)
        yield share / max(fit.units(rows=rows).standard_error(influence), 1e-300)
