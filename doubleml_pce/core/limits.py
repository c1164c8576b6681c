"""The largest requests that are accepted. Past one, a call is refused before it allocates anything."""

import os
from enum import Enum

from doubleml_pce.core.errors import RefusalError

#: A cell with fewer rows supports neither a model nor a normal approximation.
MIN_CELL = 10


class Limit(Enum):
    """The most of something, what it is, and what to do instead."""

    COVARIATES = 100_000, "covariates", "Name fewer in x_cols, or reduce them first."
    COLUMNS = (
        20_000,
        "columns after encoding for 'glm' or 'gam', beside the largest factor of 'glm'",
        "Use 'auto', which screens them, or merge levels.",
    )
    PARTITIONED_COLUMNS = 1_000, "columns after encoding for 'glm' on a Dask table", "Use 'auto', or merge levels."
    LINEAR_BASIS = 500, "columns after encoding", "Name fewer in x_cols, or merge levels."
    LEVELS = 1_000_000, "levels of a factor", "Merge levels, or leave it out of x_cols."
    POINTS = 20_000, "thresholds, quantile levels, times or values of a parameter", "Use a coarser grid."
    GRID = 25_000_000, "grid points", "Use a coarser grid: tipping_points() refines it where it matters."
    GROUPS = 100_000, "groups", "Merge groups, or use cate()."
    REPLICATES = 5_000, "replicate weights", "Name fewer, and raise replicate_scale to match: 1,000 are ample."
    VISITS = 60, "visits", "Group the times into fewer scheduled visits."
    TABLE_ROWS = 2_000, "rows of a table for a paper", "Select some of the rows first, or use a coarser grid."
    BINS = 2_000, "bins of time", "Lower n_bins: more than 50 rarely change a result."
    ROWS_TIMES_BINS = (
        250_000_000,
        "values of a hazard",
        "Lower n_bins. If many of the bins end at tied times, round the times to a coarser unit.",
    )
    BASIS_COLUMNS = 2_000, "columns of a basis", "Use fewer terms. For the levels of a factor, use gate()."
    BASIS_VALUES = (
        250_000_000,
        "rows times columns of a basis",
        "Use fewer terms. For the levels of a factor, use gate().",
    )
    MULTIPLIER_DRAWS = 10_000_000, "draws of the multiplier bootstrap", "Lower n_rep_boot: 10,000 are ample."
    REFIT_DRAWS = 1_000_000, "draws of the refit bootstrap", "Lower n_rep_boot: 2,000 are ample."

    @property
    def remedy(self) -> str:
        """What to do instead."""
        return str(self.value[2])

    def require(self, number: int, subject: str) -> None:
        """Refuse a number beyond the limit."""
        most, what, remedy = self.value
        if number > most:
            raise RefusalError(
                f"{subject} comes to {number:,}, but the limit is {most:,} {what}. {remedy}", "over_limit"
            )


def require_memory(numbers: int, subject: str, remedy: str) -> None:
    """Refuse a result of so many floats that it could not fit the machine's memory, where that is known."""
    known = "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ())
    if known and 8 * numbers > (size := os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")):
        raise RefusalError(
            f"{subject} would take {8 * numbers / 1e9:,.0f} GB, but this machine has {size / 1e9:,.0f} GB. {remedy}",
            "over_memory",
        )
