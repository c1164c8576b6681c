"""The refit bootstrap: resample rows or clusters, fit the nuisances again, recompute."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.refits import on_rows
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.jobs import run_jobs
from doubleml_pce.core.notes import PCEWarning
from doubleml_pce.core.seeds import Stream, derive, generator
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.glm.bootstrap import BatchedGLM
from doubleml_pce.crossfit.predict import fit_nuisances
from doubleml_pce.crossfit.worker import LearnerError
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.surveys.replicates import Replicates
from doubleml_pce.data.surveys.strata import SurveyStrata
from doubleml_pce.learners.adapters.sklearn_api import configured
from doubleml_pce.scores.residuals import Residuals

#: Computes numbers, along a new last axis, from a fit, its residuals and the rows' weights.
Statistic = Callable[[Fit, Residuals, Array | None], Array]
#: A draw's numbers, or the reason why it has none.
Outcome = Array | str

#: Draws that are solved together have at most about so many weights in all.
_BATCH_CELLS = 150_000
_NOT_FINITE = "an estimate was not finite"


@dataclass(frozen=True, eq=False)
class _Workload:
    fit: Fit
    statistic: Statistic
    seed: int
    batched: BatchedGLM | None


def refit_bootstrap(
    fit: Fit, statistic: Statistic, n_draws: int, n_jobs: int | None, batch: bool = True
) -> tuple[list[Array], list[str]]:
    """Return the statistic of each draw that could be fitted, and the reason for each that could not.

    Draws of ``"glm"`` are solved many at a time, unless ``batch`` is off; the numbers are the same.
    """
    if fit.plan.external:
        raise RefusalError(
            f"The refit bootstrap cannot refit the external predictions {list(fit.plan.external)}. "
            "Fit with learners, or leave n_rep_boot at 0.",
            "external_not_refitted",
        )
    fit.sample.storage.require_in_memory(
        "The refit bootstrap resamples the whole table, which stays on its Dask cluster. Leave n_rep_boot at 0, "
        "or fit on a part of the rows that is small enough to collect."
    )
    light = replace(fit, sample=_to_draw_from(fit.sample), predictions={}, models=None)
    batched = BatchedGLM.of(light.sample, fit.plan) if batch and fit.balancer is None else None
    size = 1 if batched is None else max(_BATCH_CELLS // len(fit.sample), 1)
    jobs = [range(start, min(start + size, n_draws)) for start in range(0, n_draws, size)]
    workload = _Workload(light, statistic, derive(fit.plan.seed, Stream.REFITS), batched)
    # Jobs in threads may leave each other's warning filters behind, and this puts back the user's.
    with _quietly():
        done = dict(run_jobs(_run, workload, jobs, n_jobs, "Refit bootstrap"))
    outcomes = list(chain.from_iterable(done[job] for job in jobs))
    statistics = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
    return statistics, failures


def _to_draw_from(sample: Sample) -> Sample:
    """Return the bare sample. A survey's weights rise to make up for drawing one unit fewer from each stratum."""
    survey = sample.survey
    if isinstance(survey, Replicates):
        raise RefusalError(
            "The refit bootstrap resamples a survey's primary units within their strata, which replicate_cols does not "
            "name. Leave n_rep_boot at 0, or give the design as survey_strata_col and cluster_cols.",
            "not_with_replicates",
        )
    if survey is None:
        return sample.bare()
    weights = sample.weigh(survey.centring_loss[sample.survey_strata()])
    return replace(sample.bare(), weights=weights / weights.mean())


@contextmanager
def _quietly() -> Iterator[None]:
    """Ignore the learners' warnings, which the fit has given once. The package's own are never hidden."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", PCEWarning)
        yield


def draw_counts(sample: Sample, seed: int, draw: int) -> Array:
    """Return how often each row occurs in a draw. Two cluster variables are resampled independently."""
    rng = generator(seed, Stream.REFITS, draw)
    counted = sample.rows()
    counts = counted.astype(int)
    unit_codes = list(sample.clusters.values()) or [np.arange(len(sample))]
    if isinstance(sample.survey, SurveyStrata):
        return counts * _drawn_within(sample.survey, rng)[unit_codes[0]]
    for codes in unit_codes:
        units = np.flatnonzero(np.bincount(codes[counted]))
        drawn = units[rng.integers(len(units), size=len(units))]
        counts *= np.bincount(drawn, minlength=codes.max() + 1)[codes]
    return counts


def _drawn_within(strata: SurveyStrata, rng: np.random.Generator) -> Array:
    """Return how often each unit occurs, if n - 1 are drawn from each stratum of n (Rao and Wu 1988)."""
    by_stratum = np.argsort(strata.of_units, kind="stable")
    n_drawn = np.maximum(strata.sizes - 1, 0)
    starts = np.repeat(np.cumsum(strata.sizes) - strata.sizes, n_drawn)
    drawn = by_stratum[starts + rng.integers(np.repeat(strata.sizes, n_drawn))]
    return np.bincount(drawn, minlength=len(by_stratum))


def _run(workload: _Workload, draws: range, threads: int | None) -> list[Outcome]:
    """Fit some draws: together where that works, and otherwise one by one."""
    fit = workload.fit
    counts = np.array([draw_counts(fit.sample, workload.seed, draw) for draw in draws])
    outcomes: dict[int, Outcome] = {}
    for nuisance in fit.plan.table.values():
        for position in np.flatnonzero(counts @ nuisance.rows(fit.sample) == 0).tolist():
            outcomes.setdefault(position, f"no row was drawn for {nuisance.describe(fit.sample)}")
    usable = [position for position in range(len(draws)) if position not in outcomes]
    with _quietly(), np.errstate(all="ignore"):
        if workload.batched is not None and usable:
            together = _refit_together(fit, workload.statistic, workload.batched, counts[usable])
            for position, values in zip(usable, together, strict=True):
                if np.isfinite(values).all():
                    outcomes[position] = values
        for position in usable:
            if position not in outcomes:
                outcomes[position] = _refit(fit, workload.statistic, counts[position], threads)
    return [outcomes[position] for position in range(len(draws))]


def _refit_together(fit: Fit, statistic: Statistic, batched: BatchedGLM, counts: Array) -> Array:
    """Fit many draws of ``"glm"`` at once, with their counts as weights."""
    weights = fit.sample.weigh(counts.astype(float))
    weights /= weights.mean(axis=1, keepdims=True)
    by_repetition = []
    for rep in range(fit.n_rep):
        residuals = fit.residuals_from(batched.predict(weights, rep), weights)
        by_repetition.append(statistic(fit, residuals, weights))
    return np.median(by_repetition, axis=0)


def _refit(fit: Fit, statistic: Statistic, counts: Array, threads: int | None) -> Outcome:
    """Fit one draw with any learners."""
    draw = on_rows(fit, np.repeat(np.arange(len(counts)), counts))
    nuisances = []
    for nuisance in draw.plan.table.values():
        if nuisance.learner is not None:
            nuisance = replace(nuisance, learner=configured(nuisance.learner, None, None, threads))
        nuisances.append(nuisance)
    try:
        fitted = fit_nuisances(draw.sample, draw.plan.with_entries(nuisances))
    except LearnerError as error:
        return str(error)
    draw = replace(draw, predictions=fitted.predictions)
    values = np.median([statistic(draw, residuals, draw.sample.weights) for residuals in draw.repetitions()], axis=0)
    return values if np.isfinite(values).all() else _NOT_FINITE
