"""Refuse a sample from which no effect can be estimated."""

from doubleml_pce._types import Array
from doubleml_pce._warnings import count
from doubleml_pce.data.hints import assignment
from doubleml_pce.data.outcome import check_outcome
from doubleml_pce.data.recoding import is_coded
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.scale import require_usable_scale


def check_sample(sample: Sample) -> None:
    """Require both arms, both values of S, the outcome wherever S is 1, and numbers of a usable size."""
    names, rows = sample.names, count(int(sample.rows().sum()), "row")
    for value in (0, 1):
        if not sample.rows(z=1 - value).any():
            raise ValueError(
                f"{names.z!r} is {value} in all {rows} that count, but both arms are needed. Check d_cols and any "
                "filter."
            )
        if not sample.rows(s=1 - value).any():
            raise ValueError(
                f"{names.s!r} never varies: it is {value} in all {rows} that count, so everyone is in one stratum. "
                "Check s_col, or estimate the average effect with DoubleMLIRM."
            )
    for arm in (0, 1):
        if not (sample.s[sample.rows(z=arm)] >= 0).any():
            raise ValueError(
                f"{names.s!r} is missing in all {count(int(sample.rows(z=arm).sum()), 'row')} with {names.cell(arm)}, "
                "so nobody can stand for them. If a blank means that they could not take part, fill in 0."
            )
    if not sample.seen[sample.rows()].any():
        raise ValueError(
            f"{names.y!r} is missing in all {rows} that count. Check the file or the merge that it came from."
        )
    missing = ~sample.seen[sample.rows(s=1)]
    if missing.all():
        line = assignment(names.s, is_coded(sample.table[names.s], 0))
        raise ValueError(
            f"{names.y!r} is missing in all {count(len(missing), 'row')} with {names.s}=1. Under truncation S=1 must "
            f"mean that the outcome exists; if it means death, recode it: {line}."
        )
    check_outcome(sample, sample.rows(s=1), f"{names.s}=1")
    require_usable_scale(names.y, sample.y[rows_with_outcome(sample)])
    for name, column in sample.x.items():
        if column.dtype.kind == "f":
            require_usable_scale(name, column.to_numpy())


def rows_with_outcome(sample: Sample) -> Array:
    """Mark the rows that count and have an outcome. One value in all rows with S=0 may stand for "undefined"."""
    seen = sample.rows() & sample.seen
    without_s = sample.y[seen & (sample.s == 0)]
    filler = (without_s == without_s[:1]).all()
    return seen & (sample.s == 1) if filler else seen
