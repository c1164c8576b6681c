"""Refuse a sample from which no effect can be estimated."""

from collections.abc import Hashable

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count, literal, show
from doubleml_pce.core.types import Array
from doubleml_pce.data.advice.recoding import indicator_line, is_coded
from doubleml_pce.data.outcome import check_outcome
from doubleml_pce.data.read.magnitude import require_usable_scale
from doubleml_pce.data.read.missing import fill_line, s_arm_advice
from doubleml_pce.data.sample import Sample


def require_arms(sample: Sample) -> None:
    """Require rows in every arm."""
    names = sample.names
    _require_listed(sample, "arms", names.z, names.arms, sample.z)
    for value in (0, 1):
        if not sample.rows(z=1 - value).any():
            raise RefusalError(
                f"{names.z!r} is {value} in all {_counted_rows(sample)} that count, but both arms are needed. Check "
                "d_cols and any filter."
            )


def _counted_rows(sample: Sample) -> str:
    return count(int(sample.rows().sum()), "row")


def _require_listed(
    sample: Sample, argument: str, name: Hashable, listed: tuple[Hashable, ...] | None, codes: Array
) -> None:
    present = codes[sample.rows()]
    absent = [value for position, value in enumerate(listed or ()) if position not in present]
    if absent:
        raise RefusalError(
            f"{argument} lists {show(absent)}, but {name!r} has that in 0 of the {_counted_rows(sample)} that count. "
            f"Leave it out of {argument}, or check any filter."
        )


def require_levels(sample: Sample) -> None:
    """Require every level of S, some S in every arm, and the outcome wherever S is above 0."""
    names = sample.names
    rows = _counted_rows(sample)
    _require_listed(sample, "s_levels", names.s, names.s_levels, sample.s)
    for value in (0, 1):
        if not sample.rows(s=1 - value).any():
            raise RefusalError(_constant_s(sample, value))
    for arm in range(names.n_arms):
        if not (sample.s[sample.rows(z=arm)] >= 0).any():
            # What is missing in the other arms is attrition, and must stay missing.
            advice = s_arm_advice(sample.s[sample.rows()] < 0, sample.z[sample.rows()])
            lowest = names.level(0)
            line = fill_line(sample.table[names.s], is_coded(sample.table[names.z], arm, names.arms), lowest)
            raise RefusalError(
                f"{names.s!r} is missing in all {count(int(sample.rows(z=arm).sum()), 'row')} with {names.cell(arm)}, "
                f"so nobody can stand for them.{advice} If a blank means that they could not take part, fill in "
                f"{literal(lowest)} for that arm: {line}."
            )
    if not sample.seen[sample.rows()].any():
        raise RefusalError(
            f"{names.y!r} is missing in all {rows} that count. Check the file or the merge that it came from."
        )
    above = sample.rows() & (sample.s > 0)
    if not sample.seen[above].any():
        found = f"{names.y!r} is missing in all {count(int(above.sum()), 'row')} with {names.at_least(1)}."
        if names.s_levels:
            raise RefusalError(f"{found} Under truncation, the level without an outcome must come first in s_levels.")
        column = sample.table[names.s]
        line = indicator_line(column, is_coded(column, 0))
        raise RefusalError(
            f"{found} Under truncation S=1 must mean that the outcome exists; if it means death, recode it: {line}."
        )
    check_outcome(sample, above, names.at_least(1))


def require_usable_scales(sample: Sample) -> None:
    """Require an outcome and covariates of a size that can be computed with."""
    require_usable_scale(sample.names.y, sample.y[rows_with_outcome(sample)])
    for name, column in sample.storage.columns_in_memory.items():
        if column.dtype.kind == "f":
            require_usable_scale(name, column.to_numpy())


def _constant_s(sample: Sample, value: int) -> str:
    """Return the message for an S that has one value only."""
    names = sample.names
    found = (
        f"{names.s!r} never varies: it is {names.level(value)} in all {count(int(sample.rows(s=value).sum()), 'row')} "
        "that count, so everyone is in one stratum."
    )
    if value == 1 and sample.rows(s=-1).any():
        return f"{found} If a blank means 0, and not unknown: {fill_line(sample.table[names.s])}."
    return f"{found} Check s_col, or estimate the average effect with DoubleMLIRM."


def rows_with_outcome(sample: Sample) -> Array:
    """Mark the rows that count and have an outcome. One value in all rows with S=0 may stand for "undefined"."""
    seen = sample.rows() & sample.seen
    without_s = sample.y[seen & (sample.s == 0)]
    filler = not sample.names.s_continuous and (without_s == without_s[:1]).all()
    return seen & (sample.s > 0) if filler else seen
