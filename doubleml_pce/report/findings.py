"""The report's sections on the effects, on who is in each stratum, and on the fit's checks."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from doubleml_pce._errors import RefusalError
from doubleml_pce.analysis.checks.balance import LARGEST_GAP, balance
from doubleml_pce.analysis.checks.diagnostics import plot_overlap
from doubleml_pce.analysis.checks.profile import profile
from doubleml_pce.analysis.checks.small_strata import small_strata
from doubleml_pce.analysis.comparisons import across, labelled_strata
from doubleml_pce.analysis.curves.survival import plot_survival
from doubleml_pce.analysis.results import Results
from doubleml_pce.analysis.support import require_support
from doubleml_pce.data.read.covariates import columns_like
from doubleml_pce.design.design import MIN_CELL
from doubleml_pce.design.keys import TREATMENT
from doubleml_pce.inference.fit import Fit
from doubleml_pce.plots.checks import plot_balance
from doubleml_pce.plots.style import pretty
from doubleml_pce.report.blocks import Block, Figure, Items, Table, number
from doubleml_pce.report.summary import interval_lines

_MOST_COVARIATES = 25


def listed(labels: pd.Index) -> str:
    """Write strata as in prose."""
    return "; ".join(map(pretty, labels)) if labels.nlevels > 1 else ", ".join(map(pretty, labels))


def effects(results: Results) -> Iterator[Block]:
    """The estimates, and no more of a reading than their intervals allow."""
    table, (low, high) = results.effects._table(), results.effects.confint().to_numpy().T
    small = table.index.isin(labelled_strata(results.fit, small_strata))
    clear = ~small & ((low > 0) | (high < 0))
    yield f"{results.effects.title}, in each stratum."
    p_values = [f"{p:.3f}" if p >= 0.001 else "< 0.001" for p in table["P>|t|"]]
    yield Table.of(
        table.drop(columns="t").assign(**{"P>|t|": p_values}).rename(columns={"coef": "effect", "P>|t|": "p"})
    )
    readings = {
        "If the assumptions hold, the 95 % interval excludes zero for: {}.": clear,
        "It includes zero, which does not show that there is no effect, for: {}.": ~small & ~clear,
        "The share is too small for the usual interval to be trusted, for: {}.": small,
    }
    lines = [text.format(listed(table.index[marked])) for text, marked in readings.items() if marked.any()]
    lines[0] = lines[0].replace("It includes", "The 95 % interval includes")
    yield Items(
        lines
        + interval_lines(results)
        + ["The intervals are not adjusted for testing several strata."] * (len(table) > 1)
    )
    yield Figure.of(results.effects.plot(), "The effects with their intervals")
    yield "The size of each stratum, as a part of the population:"
    yield Table.of(
        across(results.fit, lambda own: own.sizes)
        ._table()
        .drop(columns=["t", "P>|t|"])
        .rename(columns={"coef": "share"})
    )
    yield from results.shares._remarks_on_rare_events()


def curves(results: Results) -> Iterator[Block]:
    """Survival in both arms."""
    yield Figure.of(plot_survival(results.fit, None, None, 0.95, None), "Survival in each stratum and arm")


def _common(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """Leave out the levels that only a few rows have, since those could single out a person."""
    rare = set()
    for name, column in columns_like(fit.sample.x, lambda head: not pd.api.types.is_numeric_dtype(head)):
        counts = column.value_counts()
        rare |= {f"{name} = {level}" for level in counts.index[counts < MIN_CELL]}
    if (shown := table[~table.index.get_level_values("covariate").isin(rare)]).empty:
        raise RefusalError(f"No level of a covariate has {MIN_CELL} rows.")
    return shown


def members(results: Results) -> Iterator[Block]:
    """The covariates' means in each stratum."""
    table = _common(results.fit, across(results.fit, profile))
    distances = ((table["coef"] - table["overall"]).abs() / table["std err"]).groupby("covariate", sort=False).max()
    shown = distances.index[distances.index.isin(distances.fillna(0).nlargest(_MOST_COVARIATES).index)]
    cells = table["coef"].map(number) + " (" + table["std err"].map(number) + ")"
    strata = [name for name in table.index.names if name != "covariate"]
    wide = pd.DataFrame(
        {pretty(u if len(u) > 1 else u[0]): own.droplevel(strata) for u, own in cells.groupby(strata, sort=False)}
    )
    cut = f" Of {len(distances):,}, these are the {len(shown)} that differ most clearly." * (
        len(shown) < len(distances)
    )
    yield f"The mean of each covariate, with its standard error. Levels with under {MIN_CELL} rows are not shown.{cut}"
    yield Table.of(
        wide.assign(everyone=table["overall"].groupby("covariate").first()).loc[shown].rename_axis("covariate")
    )


def overlap(results: Results) -> Iterator[Block]:
    """The probability of treatment."""
    if all(entry.known is not None and not np.ndim(entry.known) for entry in results.fit.plan.assignment):
        yield "The probability of each arm was the same for everyone, so the arms overlap."
        return
    yield "Both arms should occur wherever there are people, and few people should be near 0 or 1."
    yield Figure.of(plot_overlap(results.fit, TREATMENT, None), "The probability of treatment in each arm")


def balanced(results: Results) -> Iterator[Block]:
    """The gaps between the four weightings."""
    require_support(results.fit, "balance")
    table = _common(results.fit, across(results.fit, balance))
    yield (
        "If the fitted probabilities are right, four ways of weighting the sample to a stratum agree on every "
        f"covariate. The largest z statistic of a gap is {table['max |z|'].max():.1f}, among {len(table):,} pairs of a "
        "stratum and a covariate. Chance alone can give about 3, and large differences in a small stratum."
    )
    yield Figure.of(plot_balance(table[LARGEST_GAP], None), "The largest standardised differences")


def learners(results: Results) -> Iterator[Block]:
    """Each nuisance's loss."""
    fit = results.fit
    rows = {
        entry.describe(fit.sample): [
            "log loss" if entry.is_probability else "RMSE",
            np.median(results.loss[key]),
            f"{round(100 * fit.gain(key), 1) + 0:.1f} %",
        ]
        for key, entry in fit.plan.table.items()
        if entry.known is None
    }
    yield f"How well each nuisance is predicted, {'in' if len(fit.plan.splits[0]) == 1 else 'out of'} sample."
    yield Table.of(
        pd.DataFrame.from_dict(rows, orient="index", columns=["measure", "loss", "gain over a constant"]).rename_axis(
            "nuisance"
        )
    )


def audit(results: Results) -> Iterator[Block]:
    """The effects beside those with each learner stacked with the default."""
    if results.audit is None:
        raise RefusalError(
            "None was made. It checks other learners against 'auto', and needs several folds and fit(audit=True)."
        )
    yield "The effects with the chosen learners, and with each of them stacked with 'auto'. A large change is flagged."
    yield Table.of(results.audit)
