"""Draw and check the folds."""

from itertools import product
from typing import Any

import numpy as np

from doubleml_pce._errors import RefusalError
from doubleml_pce._text import count, show
from doubleml_pce._types import Array, Fold, Splits
from doubleml_pce._warnings import Note, Symptom
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.sites import TOLERATED, factors, find_sites, fold_units


def draw_folds(sample: Sample, n_folds: int, rng: np.random.Generator) -> list[Fold]:
    """Split the sample so that each fold gets its part of every (Z, S) cell, and clusters stay whole.

    Groups that the covariates name inside the clusters are dealt by row instead. Two cluster variables give
    ``n_folds`` squared folds, each trained on rows that share no cluster with it.
    """
    if n_folds == 1:
        return [(np.arange(len(sample)), np.arange(len(sample)))]
    cell, counted, last = sample.patterns(), sample.rows(), sample.n_patterns
    rarity = np.argsort(np.argsort(np.bincount(cell[counted], minlength=last), kind="stable")).astype(np.int16)
    # Rows of weight zero are dealt last, so that the others fall as they would without them.
    rank = np.where(counted, rarity[cell], np.int16(last))
    labels, sites = [], find_sites(sample)
    whole = {name: number for name, number in sample.cluster_counts().items() if name not in sites}
    if whole:
        # Of two cluster variables, the one with fewer clusters sets the limit.
        fewest = min(whole, key=whole.__getitem__)
        _require_units(n_folds, whole[fewest], f"clusters in {fewest!r}")
    for name, codes in sample.clusters.items():
        groups = sites[name].groups if name in sites else np.full(len(sample), -1)
        single, rarest = groups >= 0, np.full(codes.max() + 1, last, dtype=np.int16)
        np.minimum.at(rarest, codes[~single], rank[~single])
        labels.append(_deal(rarest, last, n_folds, rng, None if single.any() else f"clusters in {name!r}")[codes])
        if single.any():
            order = np.lexsort((rng.permutation(single.sum()), rank[single], groups[single], rank[single] == last))
            labels[-1][np.flatnonzero(single)[order]] = np.arange(len(order)) % n_folds
    labels = labels or [_deal(rank, last, n_folds, rng, "rows")]
    folds = []
    for numbers in product(range(n_folds), repeat=len(labels)):
        held = np.array([label == number for label, number in zip(labels, numbers, strict=True)])
        folds.append((np.flatnonzero(~held.any(axis=0)), np.flatnonzero(held.all(axis=0))))
    return folds


def _require_units(n_folds: int, available: int, units: str) -> None:
    if n_folds > available:
        raise RefusalError(
            f"n_folds={n_folds} is more than the {available:,} {units}. Use at most {available:,} folds."
        )


def _deal(rank: Array, last: int, n_folds: int, rng: np.random.Generator, units: str | None) -> Array:
    """Shuffle the units of each rank, and deal them to the folds in turn. Named ``units`` must fill every fold."""
    if units:
        _require_units(n_folds, int((rank < last).sum()), units)
    order = np.concatenate([rng.permutation(np.flatnonzero(rank == value)) for value in range(last + 1)])
    labels = np.empty(len(rank), dtype=np.int32)
    labels[order] = np.arange(len(rank)) % n_folds
    return labels


def unseen_level_warnings(sample: Sample, splits: Splits) -> list[Note]:
    """Warn if many rows are predicted at a level of a factor, or of a dummy, that their training rows lack."""
    if len(splits[0]) == 1:
        return []
    counted, unseen = sample.rows(), np.zeros((len(splits), len(sample)), dtype=bool)
    columns: dict[Any, None] = {}
    for name, levels in factors(sample.x):
        for marked, folds in zip(unseen, splits, strict=True):
            for training, test in folds:
                absent = np.bincount(levels[training], counted[training], levels.max() + 1) == 0
                if absent.any():
                    marked[test] |= absent[levels[test]]
                    columns[name] = None
    rows = (unseen & counted).sum() / len(splits)
    if rows <= TOLERATED * counted.sum():
        return []
    return [
        Symptom.UNSEEN_LEVELS(
            f"{rows:,.0f} of {counted.sum():,} rows are predicted at a level of {show(list(columns))} that their "
            "training folds never saw, so they are not adjusted for it. Merge rare levels, or leave it out of "
            "x_cols. If the levels are sites and the folds your own, use draw_sample_splitting()."
        )
    ]


def cluster_folds(sample: Sample, splits: Splits) -> list[list[tuple[list[Array], ...]]]:
    """Return the cluster labels on each side of each fold, in the layout of DoubleML's ``smpls_cluster``."""
    columns = [sample.table[name] for name in sample.clusters]
    return [
        [tuple([np.asarray(column.iloc[rows].unique()) for column in columns] for rows in fold) for fold in folds]
        for folds in splits
    ]


def carried_over(params: list[Any], splits: Splits, key: str) -> list[Any]:
    """Return hyperparameters, which are stored by repetition and fold, for other splits."""
    if all(folds is None for folds in params):
        return [None] * len(splits)
    if len(params) == len(splits) and len(params[0]) == len(splits[0]):
        return params
    if any(fold != params[0][0] for folds in params for fold in folds):
        raise RefusalError(
            f"The parameters of {key} differ by fold, so they do not fit another number of folds or repetitions. "
            "Set the sample splitting first, and the parameters after it."
        )
    return [[params[0][0]] * len(splits[0]) for _ in splits]


def check_splits(given: Any, sample: Sample) -> Splits:
    """Return the user's splits as repetitions of folds, after checking that they make a cross-fit."""
    repetitions = [[given]] if isinstance(given, tuple) else given
    if isinstance(repetitions, list) and repetitions and all(isinstance(fold, tuple) for fold in repetitions):
        repetitions = [repetitions]
    if not (isinstance(repetitions, list) and repetitions and all(_is_fold_list(folds) for folds in repetitions)):
        raise TypeError("all_smpls must be a (train, test) tuple, a list of such tuples, or a list of such lists.")
    if len({len(folds) for folds in repetitions}) > 1:
        raise RefusalError(
            f"Every repetition needs the same number of folds, but they have {[len(f) for f in repetitions]}."
        )
    n = len(sample)
    splits = [[(_positions(train, n), _positions(test, n)) for train, test in folds] for folds in repetitions]
    units = {"row": np.arange(n), **{f"{name!r} cluster": codes for name, codes in fold_units(sample).items()}}
    for folds in splits:
        wrong = int((np.bincount(np.concatenate([test for _, test in folds]), minlength=n) != 1).sum())
        if wrong:
            raise RefusalError(
                f"The test sets must partition the sample, but {count(wrong, 'row')} are in none or in several. "
                "Put each row in exactly one."
            )
        if len(folds) > 1:
            for number, fold in enumerate(folds):
                _require_separate(fold, number, units)
    return splits


def _is_fold_list(folds: Any) -> bool:
    return isinstance(folds, list) and bool(folds) and all(isinstance(f, tuple) and len(f) == 2 for f in folds)


def _positions(rows: Any, n: int) -> Array:
    rows = np.asarray(rows)
    if rows.ndim != 1 or (len(rows) and (rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= n)):
        raise RefusalError(f"A fold must list row positions from 0 to {n - 1:,}. For a mask, use np.flatnonzero(mask).")
    rows = np.sort(rows).astype(np.intp)
    if not np.diff(rows).all():
        raise RefusalError(f"A fold lists {count(int((np.diff(rows) == 0).sum()), 'row')} twice. List each once.")
    return rows


def _require_separate(fold: Fold, number: int, units: dict[str, Array]) -> None:
    for unit, codes in units.items():
        shared = len(np.unique(codes[fold[1]][np.isin(codes[fold[1]], codes[fold[0]], kind="table")]))
        if shared:
            raise RefusalError(
                f"Fold {number} has {count(shared, unit)} in both its training and its test set. Keep each on one "
                "side, or use draw_sample_splitting()."
            )
