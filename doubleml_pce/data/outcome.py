"""Read the outcome, and refuse one that is unusable where it is needed."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.text import count
from doubleml_pce.core.types import Array, Cell
from doubleml_pce.data.missing_codes import refuse_codes
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.values import LARGEST, read_amounts, require_usable_scale

_LOGARITHM = "The logarithm of 0 is not nonresponse: use a transformation such as np.arcsinh."


def read_outcome(column: pd.Series, counted: Array) -> tuple[Array, Array]:
    """Return the outcome with NaN wherever it cannot be used, and a mark of its infinite values."""
    y = read_amounts(column, required=counted)
    infinite = np.isinf(y)
    y[infinite | (~counted & (np.abs(y) > LARGEST))] = np.nan
    return y, infinite


def rows_with_outcome(sample: Sample) -> Array:
    """Mark the rows that count and have an outcome. One value in all rows with S=0 may stand for "undefined"."""
    seen = sample.rows() & sample.seen
    without_s = sample.y[seen & (sample.s == 0)]
    is_filler = sample.names.n_levels > 1 and (without_s == without_s[:1]).all()
    return seen & (sample.s > 0) if is_filler else seen


def require_measured(sample: Sample, rows: Array) -> None:
    """Refuse outcomes of a size that cannot be computed with, and codes for "missing" among some rows."""
    require_usable_scale(sample.names.y, sample.y[rows_with_outcome(sample)])
    refuse_codes(sample.table, sample.names.y, sample.y, rows, sample.clusters.values(), sample.accepted)


def require_outcome(
    sample: Sample, cells: list[Cell], strata_outside: Callable[[list[Cell]], list[str]] = lambda cells: []
) -> None:
    """Refuse an outcome that is unusable in a cell whose mean is needed.

    ``strata_outside`` names the strata that can be estimated without some cells, if leaving others out is a remedy.
    """
    names = sample.names
    needed = np.any([sample.rows(*cell) for cell in cells], axis=0)
    if (needed & sample.seen & ~rows_with_outcome(sample)).any():
        # The one value of the rows with S=0 is averaged in after all.
        refuse_codes(sample.table, names.y, sample.y, needed, sample.clusters.values(), sample.accepted)
    incomplete = [cell for cell in cells if (sample.rows(*cell) & ~sample.seen).any()]
    if not incomplete:
        return
    empty = [cell for cell in incomplete if not (sample.rows(*cell) & sample.seen).any()]
    others = strata_outside(empty) if empty else []
    alternative = ""
    if others:
        # Both steps are given at once, since either alone would only lead to the next refusal.
        alternative = f" Nobody with {_either(sample, empty)} has one, so also pass strata={others} to the model."
    if strata_outside([(z, 0) for z in range(names.n_arms)]):
        survivors = "pass strata=['always_takers']" if names.n_levels == 2 else "mark all of those as missing"
        alternative += f" If it is undefined wherever {names.s}={names.level(0)}, {survivors}."
    if empty != incomplete:
        refuse_gaps(sample, needed, _either(sample, incomplete), alternative)
    if empty:
        rows = np.any([sample.rows(*cell) for cell in empty], axis=0)
        remedy = "They are needed here, so check the file or the merge that it came from."
        if others:
            remedy = f"Leave out the strata that are seen there: pass strata={others}."
        raise RefusalError(
            f"{names.y!r} is missing in all {count(int(rows.sum()), 'row')} with {_either(sample, empty)}, so nobody "
            f"can stand for them. {remedy}",
            "never_seen",
            [names.y],
        )


def _either(sample: Sample, cells: list[Cell]) -> str:
    return " or ".join(sample.names.cell(*cell) for cell in cells)


def refuse_gaps(sample: Sample, rows: Array, where: str, alternative: str = "") -> None:
    """Refuse, among some rows, infinite outcomes and the missing ones that the design does not allow for."""
    name = sample.names.y
    n_infinite = 0 if sample.infinite is None else int((rows & sample.infinite).sum())
    n_missing = 0 if sample.allows_gaps else int((rows & ~sample.seen).sum())
    if n_missing:
        found = f"{name!r} is missing or infinite in {count(n_missing, 'row')} with {where}, where it is needed."
    else:
        found = f"{name!r} is infinite in {count(n_infinite, 'row')} with {where}."
    if n_infinite:
        raise RefusalError(f"{found} {_LOGARITHM}{alternative}", "infinite", [name])
    if n_missing:
        raise RefusalError(f"{found} {sample.gap_advice}{alternative}", "missing_values", [name])
