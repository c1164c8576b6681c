"""Cross-fit where the covariates stay on a Dask cluster: train on workers, and predict each partition where it lies."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.dummy import DummyRegressor

from doubleml_pce._parallel import limit_threads, with_config
from doubleml_pce._random import Stream, generator
from doubleml_pce._text import count
from doubleml_pce._types import Array
from doubleml_pce.adapters.lines import Lines
from doubleml_pce.adapters.sklearn_api import features_for, train_on
from doubleml_pce.crossfit.dask_glm import coded_partitions
from doubleml_pce.crossfit.joint_glm import fit_jointly, is_joint
from doubleml_pce.crossfit.worker import FoldModels, Job, Workload, failure, fit_fold, predictions
from doubleml_pce.data.read.dask_covariates import PartitionedCovariates, with_text, within
from doubleml_pce.data.read.dask_table import quiet_graphs, size_setting
from doubleml_pce.nuisance.base import Nuisance

#: A model of the outcome gets so many rows of each cell beyond its sample, so that none is left out.
_CELL_ROWS = 200


def training_rows(width: int, eligible: Array, seed: int | None, key: int = 0) -> Array:
    """Return as many of the marked rows, at random, as the memory budget allows."""
    rows, most = np.flatnonzero(eligible), max(size_setting("training_bytes") // (8 * width), 1)
    return (
        rows
        if len(rows) <= most
        else np.sort(generator(seed or 0, Stream.TRAINING, key).choice(rows, most, replace=False))
    )


class _Sampled(FoldModels):
    """Gives delayed models, which are trained on the ``chosen`` rows."""

    chosen: Array
    gathered: Any

    def train(self, key: str, model: Any, lines: Lines, keywords: dict[str, Any]) -> Any:
        from dask import delayed

        kept, clusters = np.isin(lines.rows, self.chosen, kind="table"), self.workload.materials[key].clusters
        own = Lines(
            np.searchsorted(self.chosen, lines.rows[kept]),
            lines.target[kept],
            *(v if v is None else v[kept] for v in lines[2:]),
        )
        weights, clusters = (
            each if each is None else each[self.chosen] for each in (self.workload.sample.weights, clusters)
        )
        keywords = {name: values[kept] for name, values in keywords.items()}
        text = self.workload.materials[key].features.text
        train = partial(_train, model, own, weights, clusters, keywords, self.whose(key), text)
        return delayed(with_config(train), name="doubleml-pce")(self.gathered)


def _features(model: Any, x: pd.DataFrame, text: list[Hashable]) -> pd.DataFrame:
    """Return what a learner gets in memory. Text that it takes as categories keeps the whole table's levels."""
    if text:
        types = features_for(model, with_text(x.iloc[:0], text)).dtypes.set_axis(x.columns)
        x = with_text(x, [name for name in text if not isinstance(types[name], pd.CategoricalDtype)])
    return features_for(model, x)


def _train(
    model: Any,
    lines: Lines,
    weights: Array | None,
    clusters: Array | None,
    keywords: dict[str, Any],
    whose: str,
    text: list[Hashable],
    x: pd.DataFrame,
) -> Any:
    try:
        if not keywords and lines.since is None and lines.target.min() == lines.target.max():
            model = DummyRegressor()
        with limit_threads(1):
            return train_on(model, lines, _features(model, x, text), weights, clusters, **keywords)
    except Exception as error:
        raise failure(whose, f"failed, with {count(len(lines.rows), 'training row')}", error) from error


def _predict(
    asked: list[tuple[Nuisance, Array, str]], text: list[Hashable], x: pd.DataFrame, models: list[Any]
) -> list[Array]:
    return [
        predictions(nuisance, model, _features(model, x.take(rows), text), whose)
        if len(rows)
        else np.empty((0, *nuisance.shape))
        for (nuisance, rows, whose), model in zip(asked, models, strict=True)
    ]


class RemoteFit:
    """Runs the jobs of a cross-fit. Afterwards ``trained`` says, by key, of how many rows its folds were made."""

    def __init__(self, workload: Workload, description: str) -> None:
        self.workload, self.description = workload, description
        self.trained: dict[str, int] = {}

    def run(self, chains: list[tuple[str, ...]]) -> Iterator[tuple[Job, dict[str, tuple[Array, Any, str]]]]:
        """Yield what ``fit_fold`` would. Regressions on the same columns share their passes over the table."""
        table = self.workload.plan.table
        summed: dict[int, list[str]] = {}
        for keys in chains:
            if is_joint(keys, table):
                summed.setdefault(id(self.workload.materials[keys[0]].features), []).append(keys[0])
            else:
                yield from self._sampled(keys)
        for shared in summed.values():
            yield from self._summed(tuple(shared))

    def _fitted(self, keys: tuple[str, ...], chosen: Array, gathered: Any) -> dict[FoldModels, dict[str, str]]:
        """Set up the folds, and return each with its troubles."""
        plan = self.workload.plan
        folds: dict[FoldModels, dict[str, str]] = {}
        for job in self._jobs(keys):
            fold = _Sampled(self.workload, job, 1)
            fold.chosen = chosen
            fold.gathered = gathered
            folds[fold] = {key: fold.fit(plan.table[key]) for key in keys}
        return folds

    def _jobs(self, keys: tuple[str, ...]) -> list[Job]:
        splits = self.workload.plan.splits
        return [Job(keys, rep, fold) for rep, fold in np.ndindex(len(splits), len(splits[0]))]

    def _summed(self, keys: tuple[str, ...]) -> Iterator[tuple[Job, Any]]:
        workload = self.workload
        self.trained |= {key: int(workload.materials[key].rows.sum()) for key in keys}
        jobs = [job for key in keys for job in self._jobs((key,))]
        if all(workload.plan.table[key].learner is None for key in keys):
            return ((job, fit_fold(workload, job, 1)) for job in jobs)
        table = coded_partitions(workload.materials[keys[0]].features, self.description)
        return fit_jointly(workload, jobs, table, only_unique=False)

    def _sampled(self, keys: tuple[str, ...]) -> Iterator[tuple[Job, Any]]:
        import dask

        sample, plan, (x, rows, _) = self.workload.sample, self.workload.plan, self.workload.materials[keys[0]]
        first = plan.table[keys[0]]
        chosen = training_rows(x.shape[1] * max(int(np.prod(first.shape)) // 2, 1), rows, plan.seed, first.seed_key)
        if first.role == "ml_g":
            patterns, rng = np.where(rows, sample.patterns(), -1), generator(plan.seed or 0, Stream.TRAINING)
            cells = (np.flatnonzero(patterns == pattern) for pattern in np.unique(patterns[rows]))
            chosen = np.union1d(chosen, np.concatenate([rng.permutation(own)[:_CELL_ROWS] for own in cells]))
        folds = self._fitted(keys, chosen, x.gathered(chosen))
        # The models stay on the workers. Dask trains any that it loses again.
        with quiet_graphs():
            kept = dask.persist(*({key: own.models[key] for key in keys if plan.table[key].reported} for own in folds))
        for own, models in zip(folds, kept, strict=True):
            own.models = models
        self.trained |= {key: int(self.workload.materials[key].rows[chosen].sum()) for key in keys}
        return self._predicted(x, folds)

    def _predicted(
        self, x: PartitionedCovariates, folds: dict[FoldModels, dict[str, str]]
    ) -> Iterator[tuple[Job, Any]]:
        import dask

        table = self.workload.plan.table
        fitted = [(own, key) for own in folds for key, model in own.models.items() if model is not None]
        # Only a hazard predicts in a way of its own. The other entries may hold arrays that the workers do not need.
        light = {key: replace(e, learner=None) if e.shape else Nuisance(e.role) for key, e in table.items()}

        def work(span: slice) -> Any:
            tests = {own: within(own.test, span) for own in folds}
            asked = [(light[key], tests[own], own.whose(key)) for own, key in fitted]
            return partial(_predict, asked, x.text)

        models = [own.models[key] for own, key in fitted]
        values = {(own, key): np.empty((len(own.test), *table[key].shape)) for own, key in fitted}
        filled = dict.fromkeys(fitted, 0)
        for found in x.map(work, self.description, models) if fitted else ():
            for place, part in zip(fitted, found, strict=True):
                values[place][filled[place] : filled[place] + len(part)] = part
                filled[place] += len(part)
        stored = dict(zip(fitted, dask.compute(*models), strict=True)) if self.workload.store_models else {}
        for own, troubles in folds.items():
            yield (
                own.job,
                {
                    key: (
                        own.predict(key, own.test) if model is None else values.pop((own, key)),
                        stored.get((own, key)),
                        troubles[key],
                    )
                    for key, model in own.models.items()
                },
            )
