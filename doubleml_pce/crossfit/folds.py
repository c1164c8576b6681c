"""Draw and check the folds."""

from collections.abc import Hashable
from itertools import chain, product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from doubleml_pce.core.errors import RefusalError, WrongTypeError
from doubleml_pce.core.notes import Note
from doubleml_pce.core.symptoms import UNSEEN_LEVELS
from doubleml_pce.core.text import count, show
from doubleml_pce.core.types import Array, Fold, Splits
from doubleml_pce.data.covariates import factors, whole_columns
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.sampling import nested_levels
from doubleml_pce.data.sites import TOLERATED, find_sites, fold_units

#: A factor's levels are spread over the folds if chance would leave this part of the units without their level in
#: training. With five folds, that is so for blocks of up to four.
_MOST_UNSEEN = 0.005


def draw_folds(sample: Sample, n_folds: int, rng: np.random.Generator) -> list[Fold]:
    """Split the sample so that each fold gets its part of every (Z, S) cell, and clusters stay whole.

    If the covariates name groups inside the clusters, the rows of each such group are split across the folds. So
    are the units of a survey's strata, and the few rows or clusters of each level of a factor. Two cluster variables
    give ``n_folds`` squared folds, each trained on rows that share no cluster with it.
    """
    if n_folds == 1:
        return [(np.arange(len(sample)), np.arange(len(sample)))]
    rank = _rank_by_rarity(sample)
    # Rows of weight zero have this rank. They are dealt last, so that the others fall as they would without them.
    last = sample.n_patterns
    if sample.clusters:
        labels = _deal_clusters(sample, rank, n_folds, rng)
    else:
        _require_units(n_folds, int((rank < last).sum()), "rows")
        labels = [_deal(rank, last, n_folds, rng, _blocks(sample, np.arange(len(sample)), n_folds))]
    folds = []
    for numbers in product(range(n_folds), repeat=len(labels)):
        held_out = np.array([label == number for label, number in zip(labels, numbers, strict=True)])
        training = np.flatnonzero(~held_out.any(axis=0))
        test = np.flatnonzero(held_out.all(axis=0))
        folds.append((training, test))
    return folds


def _rank_by_rarity(sample: Sample) -> Array:
    """Give each row the rank of its cell, with 0 for the smallest. Rows of weight zero rank after all cells."""
    patterns = sample.patterns()
    counted = sample.rows()
    sizes = np.bincount(patterns[counted], minlength=sample.n_patterns)
    rank_of_pattern = np.argsort(np.argsort(sizes, kind="stable")).astype(np.int16)
    return np.where(counted, rank_of_pattern[patterns], np.int16(sample.n_patterns))


def _deal_clusters(sample: Sample, rank: Array, n_folds: int, rng: np.random.Generator) -> list[Array]:
    """Return the fold of each row, once for each cluster variable. A cluster has the rank of its rarest row."""
    last = sample.n_patterns
    sites = find_sites(sample)
    kept_whole = {name: number for name, number in sample.cluster_counts().items() if name not in sites}
    if kept_whole:
        # Of two cluster variables, the one with fewer clusters sets the limit.
        fewest = min(kept_whole, key=kept_whole.__getitem__)
        if sample.survey is not None:
            _require_units(n_folds, kept_whole[fewest], "primary units of the survey")
        _require_units(n_folds, kept_whole[fewest], f"clusters in {fewest!r}", fewest)

    labels = []
    for name, codes in sample.clusters.items():
        groups = sites[name].groups if name in sites else np.full(len(sample), -1)
        in_group = groups >= 0
        cluster_rank = np.full(codes.max() + 1, last, dtype=np.int16)
        np.minimum.at(cluster_rank, codes[~in_group], rank[~in_group])
        if not in_group.any():
            _require_units(n_folds, int((cluster_rank < last).sum()), f"clusters in {name!r}", name)
        blocks = None if in_group.any() else _blocks(sample, codes, n_folds)
        label = _deal(cluster_rank, last, n_folds, rng, blocks)[codes]
        if in_group.any():
            # The last key sorts first: weight zero, then the group, then the cell, then chance.
            keys = (rng.permutation(in_group.sum()), rank[in_group], groups[in_group], rank[in_group] == last)
            order = np.lexsort(keys)
            label[np.flatnonzero(in_group)[order]] = np.arange(len(order)) % n_folds
        labels.append(label)
    return labels


def _require_units(n_folds: int, available: int, units: str, cluster: Hashable = None) -> None:
    if n_folds <= available:
        return
    found = f"n_folds={n_folds} is more than the {available:,} {units}."
    if cluster is None:
        raise RefusalError(f"{found} Use at most {available:,} folds.", "too_many_folds")
    raise RefusalError(
        f"{found} If its labels are numbered anew in each stratum or site, they name many more clusters: name a "
        "survey's strata in survey_strata_col, or name the sites in cluster_cols too, to be given the line that tells "
        f"them apart. If there really are only {available:,}, use at most that many folds.",
        "too_many_folds",
        [cluster],
    )


def _blocks(sample: Sample, units: Array, n_folds: int) -> Array | None:
    """Return each unit's level of the factor that random folds would hide most often, if that is often enough.

    A survey's strata are the blocks, unless a factor would be hidden more often than they.
    """
    counted = sample.rows()
    n_units = np.count_nonzero(np.bincount(units, counted))
    numeric = pd.api.types.is_numeric_dtype
    names = [name for name, head in sample.x.head(2000).items() if not numeric(head) and head.nunique() > 2]
    most_unseen = _MOST_UNSEEN
    chosen = None
    if (strata := sample.survey_strata()) is not None:
        chosen = np.zeros(units.max() + 1, dtype=int)
        chosen[units] = strata
        most_unseen = max(most_unseen, _unseen(np.bincount(chosen), n_folds) / n_units)
    for _, column in whole_columns(sample.x, names):
        levels, values = pd.factorize(column, use_na_sentinel=False)
        if len(values) < n_folds or not nested_levels(units, levels, counted).all():
            continue
        # The units without a row that counts form a block of their own.
        blocks = np.full(units.max() + 1, len(values))
        blocks[units[counted]] = levels[counted]
        unseen = _unseen(np.bincount(blocks)[: len(values)], n_folds) / n_units
        if unseen > most_unseen:
            most_unseen = unseen
            chosen = blocks
    return chosen


def _unseen(sizes: Array, n_folds: int) -> float:
    """Return how many units random folds are expected to leave without any other of their block in training."""
    sizes = sizes[sizes > 1]
    return float(sizes @ float(n_folds) ** (1 - sizes))


def _deal(rank: Array, last: int, n_folds: int, rng: np.random.Generator, blocks: Array | None) -> Array:
    """Shuffle the units of each rank, and deal them to the folds in turn.

    With ``blocks``, that is done with the rarest unit of each, and its other units go to the folds that follow.
    """
    order = np.concatenate([rng.permutation(np.flatnonzero(rank == value)) for value in range(last + 1)])
    turns = np.arange(len(rank))
    if blocks is not None:
        turn_of_block = pd.factorize(blocks[order])[0]
        turns = turn_of_block + pd.Series(turn_of_block).groupby(turn_of_block).cumcount().to_numpy()
    labels = np.empty(len(rank), dtype=np.int32)
    labels[order] = turns % n_folds
    return labels


def unseen_level_warnings(sample: Sample, splits: Splits) -> list[Note]:
    """Warn if many rows are predicted at a level of a factor, or of a dummy, that their training rows lack."""
    if len(splits[0]) == 1:
        return []
    counted = sample.rows()
    unseen = np.zeros((len(splits), len(sample)), dtype=bool)
    columns: dict[Hashable, None] = {}
    # Sites that cannot be adjusted for have a warning of their own.
    noted = [name for sites in find_sites(sample).values() for _, names in sites.unusable.values() for name in names]
    for name, levels in factors(sample.x.drop(columns=noted) if noted else sample.x):
        if all(_shows_every_level(levels, training, counted) for folds in splits for training, _ in folds):
            continue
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
        UNSEEN_LEVELS(
            f"{rows:,.0f} of {counted.sum():,} rows are predicted at a level of {show(list(columns))} that their "
            "training folds never saw, so they are not adjusted for it. Merge rare levels, or leave it out of "
            "x_cols. If the levels are sites and the folds your own, use draw_sample_splitting().",
            columns=columns,
        )
    ]


def _shows_every_level(levels: Array, training: Array, counted: Array) -> bool:
    """Say whether a few of the training rows have every level, which spares most factors the rest of the work."""
    some = training[:: 1 + len(training) // 1000]
    return bool(np.bincount(levels[some], counted[some], levels.max() + 1).all())


def cluster_folds(sample: Sample, splits: Splits) -> list[list[tuple[list[Array], list[Array]]]]:
    """Return the cluster labels on each side of each fold, in the layout of DoubleML's ``smpls_cluster``."""
    columns = [sample.cluster_labels(name) for name in sample.clusters]

    def clusters_in(rows: Array) -> list[Array]:
        return [np.asarray(column.iloc[rows].unique()) for column in columns]

    repetitions = []
    for folds in splits:
        repetitions.append([(clusters_in(training), clusters_in(test)) for training, test in folds])
    return repetitions


def carried_over(params: list[Any], splits: Splits, key: str) -> list[Any]:
    """Return hyperparameters, which are stored by repetition and fold, for other splits."""
    if all(folds is None for folds in params):
        return [None] * len(splits)
    if len(params) == len(splits) and len(params[0]) == len(splits[0]):
        return params
    first = params[0][0]
    if any(of_fold != first for of_fold in chain.from_iterable(params)):
        raise RefusalError(
            f"The parameters of {key} differ by fold, so they do not fit another number of folds or repetitions. "
            "Set the sample splitting first, and the parameters after it.",
            "parameters_by_fold",
        )
    return [[first] * len(splits[0]) for _ in splits]


def check_splits(given: Any, sample: Sample) -> Splits:
    """Return the user's splits as repetitions of folds, after checking that they make a cross-fit."""
    repetitions = _as_repetitions(given)
    numbers_of_folds = [len(folds) for folds in repetitions]
    if len(set(numbers_of_folds)) > 1:
        raise _invalid(f"Every repetition needs the same number of folds, but they have {numbers_of_folds}.")
    n = len(sample)
    splits = []
    for folds in repetitions:
        splits.append([(_positions(training, n), _positions(test, n)) for training, test in folds])

    units: dict[str, Array] = {"row": np.arange(n)}
    for name, codes in fold_units(sample).items():
        units[f"{name!r} cluster"] = codes
    for folds in splits:
        _require_partition(folds, n)
        if len(folds) > 1:
            for number, fold in enumerate(folds):
                _require_separate(fold, number, units)
    return splits


def _invalid(message: str) -> RefusalError:
    return RefusalError(message, "invalid_folds")


def _as_repetitions(given: Any) -> Splits:
    """Accept one fold, one list of folds, or a list of such lists, and return the last form."""
    if isinstance(given, tuple):
        given = [given]
    if _is_fold_list(given):
        return [given]
    if isinstance(given, list) and given and all(map(_is_fold_list, given)):
        return given
    raise WrongTypeError("all_smpls must be a (train, test) tuple, a list of such tuples, or a list of such lists.")


def _is_fold_list(folds: Any) -> bool:
    if not isinstance(folds, list) or not folds:
        return False
    return all(isinstance(fold, tuple) and len(fold) == 2 for fold in folds)


def _positions(given: ArrayLike, n: int) -> Array:
    """Return one side of a user's fold as sorted row positions."""
    rows = np.asarray(given)
    is_valid = rows.ndim == 1
    if is_valid and len(rows):
        is_valid = rows.dtype.kind in "iu" and rows.min() >= 0 and rows.max() < n
    if not is_valid:
        raise _invalid(f"A fold must list row positions from 0 to {n - 1:,}. For a mask, use np.flatnonzero(mask).")
    rows = np.sort(rows).astype(np.intp)
    n_repeated = int((np.diff(rows) == 0).sum())
    if n_repeated:
        raise _invalid(f"A fold lists {count(n_repeated, 'row')} twice. List each once.")
    return rows


def _require_partition(folds: list[Fold], n: int) -> None:
    times_tested = np.bincount(np.concatenate([test for _, test in folds]), minlength=n)
    n_wrong = int((times_tested != 1).sum())
    if n_wrong:
        raise _invalid(
            f"The test sets must partition the sample, but {count(n_wrong, 'row')} are in none or in several. "
            "Put each row in exactly one."
        )


def _require_separate(fold: Fold, number: int, units: dict[str, Array]) -> None:
    training, test = fold
    for unit, codes in units.items():
        tested = codes[test]
        n_shared = len(np.unique(tested[np.isin(tested, codes[training], kind="table")]))
        if n_shared:
            raise _invalid(
                f"Fold {number} has {count(n_shared, unit)} in both its training and its test set. Keep each on one "
                "side, or use draw_sample_splitting()."
            )
