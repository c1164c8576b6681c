"""Cross-fit where the covariates stay on a Dask cluster: train on workers, and predict each partition where it lies."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.dummy import DummyRegressor

from doubleml_pce.core.jobs import limit_threads, with_config
from doubleml_pce.core.seeds import Stream, generator
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.dask.glm import coded_partitions
from doubleml_pce.crossfit.glm.joint import fit_jointly, is_joint
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.crossfit.worker import FoldModels, FoldResults, Job, Workload, failure, fit_fold, jobs_of, predictions
from doubleml_pce.data.dask_covariates import PartitionedCovariates, with_text, within
from doubleml_pce.data.dask_table import quiet_graphs, size_setting, task
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners.adapters.sklearn_api import features_for, train_on
from doubleml_pce.learners.adapters.training_set import TrainingSet

#: A model of the outcome gets so many rows of each cell beyond its sample, so that none is left out.
_CELL_ROWS = 200


class OnCluster:
    """Runs the jobs of a cross-fit whose covariates are in partitions."""

    def __init__(self, description: str) -> None:
        self.description = description
        #: After the run, the number of rows that each nuisance's folds were made of.
        self.trained: dict[str, int] = {}
        self._tables: dict[tuple[Hashable, ...], PartitionedCovariates] = {}

    def features(self, sample: Sample, nuisance: Nuisance) -> PartitionedCovariates:
        """Return a learner's features. Nuisances with the same columns share one table."""
        extra = nuisance.features(sample)
        if tuple(extra) not in self._tables:
            self._tables[tuple(extra)] = sample.x.join(pd.DataFrame(extra)) if extra else sample.x
        return self._tables[tuple(extra)]

    def preview(self, learner: BaseEstimator, features: PartitionedCovariates) -> pd.DataFrame:
        """Return rows of the features as the learner would get them."""
        return features_for(learner, features.preview)

    def run(self, workload: Workload, chains: list[tuple[str, ...]]) -> Iterator[tuple[Job, FoldResults]]:
        """Yield what ``fit_fold`` would. Regressions on the same columns share their passes over the table."""
        regressions_by_table = defaultdict(list)
        for keys in chains:
            if is_joint(keys, workload.plan.table):
                [key] = keys
                regressions_by_table[id(workload.inputs[key].features)].append(key)
            else:
                yield from self._on_a_sample(workload, keys)
        for regressions in regressions_by_table.values():
            yield from self._on_all_rows(workload, regressions)

    def _on_all_rows(self, workload: Workload, keys: list[str]) -> Iterator[tuple[Job, FoldResults]]:
        """Fit plain regressions and means, which need only sums over the partitions."""
        self.trained |= {key: int(workload.inputs[key].rows.sum()) for key in keys}
        jobs = jobs_of([(key,) for key in keys], workload.plan)
        if all(workload.plan.table[key].learner is None for key in keys):
            return ((job, fit_fold(workload, job, 1)) for job in jobs)
        table = coded_partitions(workload.inputs[keys[0]].features, self.description)
        return fit_jointly(workload, jobs, table, only_unique=False)

    def _on_a_sample(self, workload: Workload, keys: tuple[str, ...]) -> Iterator[tuple[Job, FoldResults]]:
        """Fit any other learners, on as many rows as one worker can hold."""
        import dask

        x = workload.inputs[keys[0]].features
        chosen = _sample_for(workload, keys[0])
        gathered = x.gathered(chosen)
        folds = [_SampledFold(workload, job, chosen, gathered) for job in jobs_of([keys], workload.plan)]
        reported = [key for key in keys if workload.plan.table[key].reported]
        delayed_models = [{key: fold.models[key] for key in reported} for fold in folds]
        # The models stay on the workers. Dask trains any that it loses again.
        with quiet_graphs():
            persisted = dask.persist(*delayed_models)
        for fold, models in zip(folds, persisted, strict=True):
            fold.models = models
        self.trained |= {key: int(workload.inputs[key].rows[chosen].sum()) for key in keys}
        return _predict_folds(workload, x, folds, self.description)


def training_rows(width: int, eligible: Array, seed: int | None, key: int = 0) -> Array:
    """Return as many of the marked rows, at random, as the memory budget allows."""
    rows = np.flatnonzero(eligible)
    most = max(size_setting("training_bytes") // (8 * width), 1)
    if len(rows) <= most:
        return rows
    return np.sort(generator(seed or 0, Stream.TRAINING, key).choice(rows, most, replace=False))


def _sample_for(workload: Workload, key: str) -> Array:
    """Choose the rows that a nuisance's folds are made of."""
    x, eligible, *_ = workload.inputs[key]
    nuisance = workload.plan.table[key]
    seed = workload.plan.seed
    # For a hazard, a row is at risk in about half of the bins.
    records_per_row = max(int(np.prod(nuisance.shape)) // 2, 1)
    chosen = training_rows(x.shape[1] * records_per_row, eligible, seed, nuisance.seed_key)
    if not nuisance.is_outcome:
        return chosen
    rng = generator(seed or 0, Stream.TRAINING)
    patterns = workload.sample.patterns()
    for pattern in np.unique(patterns[eligible]):
        in_cell = np.flatnonzero(eligible & (patterns == pattern))
        chosen = np.union1d(chosen, rng.permutation(in_cell)[:_CELL_ROWS])
    return chosen


class _SampledFold(FoldModels):
    """A fold whose models are delayed. They are trained on the ``chosen`` rows, whose features are ``gathered``."""

    def __init__(self, workload: Workload, job: Job, chosen: Array, gathered: Any) -> None:
        super().__init__(workload, job, threads=1)
        self.chosen = chosen
        self.gathered = gathered
        self.troubles = {key: self.fit(workload.plan.table[key]) for key in job.keys}

    def train(self, key: str, model: BaseEstimator, records: TrainingSet, keywords: dict[str, Any]) -> BaseEstimator:
        x, _, clusters, is_encoded = self.workload.inputs[key]
        kept = np.isin(records.rows, self.chosen, kind="table")
        kept_records = TrainingSet(
            rows=np.searchsorted(self.chosen, records.rows[kept]),
            target=records.target[kept],
            step=_part(records.step, kept),
            since=_part(records.since, kept),
        )
        weights = _part(self.workload.sample.weights, self.chosen)
        keywords = {name: values[kept] for name, values in keywords.items()}
        whose = self.whose(key)
        train = partial(
            _train, model, kept_records, weights, _part(clusters, self.chosen), is_encoded, keywords, whose, x.text
        )
        return task(with_config(train))(self.gathered)


def _part(values: Array | None, rows: Array) -> Array | None:
    return None if values is None else values[rows]


def _features(model: BaseEstimator, x: pd.DataFrame, text: list[Hashable]) -> pd.DataFrame:
    """Return what a learner gets in memory. Text that it takes as categories keeps the whole table's levels."""
    if text:
        types = features_for(model, with_text(x.iloc[:0], text)).dtypes.set_axis(x.columns)
        x = with_text(x, [name for name in text if not isinstance(types[name], pd.CategoricalDtype)])
    return features_for(model, x)


def _train(
    model: BaseEstimator,
    records: TrainingSet,
    weights: Array | None,
    clusters: Array | None,
    is_encoded: bool,
    keywords: dict[str, Any],
    whose: str,
    text: list[Hashable],
    x: pd.DataFrame,
) -> Any:
    try:
        # A target can be constant in the sample, although it is not in the whole table.
        if not keywords and records.since is None and records.target.min() == records.target.max():
            model = DummyRegressor()
        with limit_threads(1):
            return train_on(model, records, _features(model, x, text), weights, clusters, is_encoded, **keywords)
    except Exception as error:
        raise failure(whose, f"failed, with {count(len(records.rows), 'training row')}", error) from error


class _Request(NamedTuple):
    """The rows of one partition that one model has to predict."""

    nuisance: Nuisance
    rows: Array
    whose: str


def _predict_partition(
    requests: list[_Request], text: list[Hashable], x: pd.DataFrame, models: list[BaseEstimator]
) -> list[Array]:
    predicted = []
    for (nuisance, rows, whose), model in zip(requests, models, strict=True):
        if len(rows):
            predicted.append(predictions(nuisance, model, _features(model, x.take(rows), text), whose))
        else:
            predicted.append(np.empty((0, *nuisance.shape)))
    return predicted


def _predict_folds(
    workload: Workload, x: PartitionedCovariates, folds: list[_SampledFold], description: str
) -> Iterator[tuple[Job, FoldResults]]:
    """Predict the test rows of all folds, in one pass over the partitions."""
    import dask

    table = workload.plan.table
    models: dict[tuple[_SampledFold, str], Any] = {}
    for fold in folds:
        models |= {(fold, key): model for key, model in fold.models.items() if model is not None}
    stand_ins = {key: nuisance.for_prediction() for key, nuisance in table.items()}

    def work(span: slice) -> Callable[..., list[Array]]:
        tests = {fold: within(fold.test, span) for fold in folds}
        requests = [_Request(stand_ins[key], tests[fold], fold.whose(key)) for fold, key in models]
        return partial(_predict_partition, requests, x.text)

    values = {(fold, key): np.empty((len(fold.test), *table[key].shape)) for fold, key in models}
    n_filled = dict.fromkeys(models, 0)
    if models:
        for of_partition in x.map(work, description, list(models.values())):
            for place, part in zip(models, of_partition, strict=True):
                start = n_filled[place]
                values[place][start : start + len(part)] = part
                n_filled[place] += len(part)
    stored = {}
    if workload.store_models:
        stored = dict(zip(models, dask.compute(*models.values()), strict=True))

    for fold in folds:
        results = {}
        for key, model in fold.models.items():
            predicted = fold.predict(key, fold.test) if model is None else values.pop((fold, key))
            results[key] = (predicted, stored.get((fold, key)), fold.troubles[key])
        yield fold.job, results
