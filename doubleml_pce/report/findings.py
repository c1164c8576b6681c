"""The report's sections on the effects, on who is in each stratum, and on the fit's checks."""

from collections.abc import Iterator
from operator import attrgetter

import numpy as np
import pandas as pd

from doubleml_pce._errors import RefusalError
from doubleml_pce.analysis.checks.balance import LARGEST_IMBALANCE, balance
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
from doubleml_pce.inference.fit_losses import gain_of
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
    table = results.effects._table()
    p_values = [f"{p:.3f}" if p >= 0.001 else "< 0.001" for p in table["P>|t|"]]
    table = table.drop(columns="t").assign(**{"P>|t|": p_values}).rename(columns={"coef": "effect", "P>|t|": "p"})
    yield f"{results.effects.title}, in each stratum."
    yield Table.of(table)
    yield Items(_readings(results))
    yield Figure.of(results.effects.plot(), "The effects with their intervals")

    shares = across(results.fit, attrgetter("sizes"))._table()
    yield "The size of each stratum, as a part of the population:"
    yield Table.of(shares.drop(columns=["t", "P>|t|"]).rename(columns={"coef": "share"}))
    yield from results.shares._remarks_on_rare_events()


def _readings(results: Results) -> list[str]:
    """Say for which strata the interval excludes zero, includes it, or cannot be trusted."""
    index = results.effects.index
    low, high = results.effects.confint().to_numpy().T
    is_small = index.isin(labelled_strata(results.fit, small_strata))
    is_clear = ~is_small & ((low > 0) | (high < 0))
    is_unclear = ~is_small & ~is_clear
    lines = []
    if is_clear.any():
        lines.append(f"If the assumptions hold, the 95 % interval excludes zero for: {listed(index[is_clear])}.")
    if is_unclear.any():
        subject = "It" if lines else "The 95 % interval"
        strata = listed(index[is_unclear])
        lines.append(f"{subject} includes zero, which does not show that there is no effect, for: {strata}.")
    if is_small.any():
        lines.append(f"The share is too small for the usual interval to be trusted, for: {listed(index[is_small])}.")
    lines += interval_lines(results)
    if len(index) > 1:
        lines.append("The intervals are not adjusted for testing several strata.")
    return lines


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
    distances = (table["coef"] - table["overall"]).abs() / table["std err"]
    largest = distances.groupby("covariate", sort=False).max()
    clearest = largest.fillna(0).nlargest(_MOST_COVARIATES).index
    shown = largest.index[largest.index.isin(clearest)]

    cells = table["coef"].map(number) + " (" + table["std err"].map(number) + ")"
    stratum_levels = [name for name in table.index.names if name != "covariate"]
    columns = {}
    for label, of_stratum in cells.groupby(stratum_levels, sort=False):
        columns[pretty(label)] = of_stratum.droplevel(stratum_levels)
    wide = pd.DataFrame(columns).assign(everyone=table["overall"].groupby("covariate").first())

    caption = f"The mean of each covariate, with its standard error. Levels with under {MIN_CELL} rows are not shown."
    if len(shown) < len(largest):
        caption += f" Of {len(largest):,}, these are the {len(shown)} that differ most clearly."
    yield caption
    yield Table.of(wide.loc[shown].rename_axis("covariate"))


def overlap(results: Results) -> Iterator[Block]:
    """The probability of treatment."""
    if all(entry.known is not None and not np.ndim(entry.known) for entry in results.fit.plan.assignment):
        yield "The probability of each arm was the same for everyone, so the arms overlap."
        return
    yield "Both arms should occur wherever there are people, and few people should be near 0 or 1."
    yield Figure.of(plot_overlap(results.fit, TREATMENT, None), "The probability of treatment in each arm")


def balanced(results: Results) -> Iterator[Block]:
    """The imbalances between the four weightings."""
    require_support(results.fit, "balance")
    table = _common(results.fit, across(results.fit, balance))
    yield (
        "If the fitted probabilities are right, four ways of weighting the sample to a stratum agree on every "
        f"covariate. The largest z statistic of an imbalance is {table['max |z|'].max():.1f}, among {len(table):,} "
        "pairs of a stratum and a covariate. Chance alone can give about 3, and large differences in a small stratum."
    )
    yield Figure.of(plot_balance(table[LARGEST_IMBALANCE], None), "The largest standardised differences")


def learners(results: Results) -> Iterator[Block]:
    """Each nuisance's loss."""
    fit = results.fit
    rows = {}
    for key, nuisance in fit.plan.table.items():
        if nuisance.known is None:
            measure = "log loss" if nuisance.is_probability else "RMSE"
            # Adding zero turns a rounded -0.0 into 0.0.
            gain = round(100 * gain_of(fit, key), 1) + 0
            rows[nuisance.describe(fit.sample)] = [measure, np.median(results.loss[key]), f"{gain:.1f} %"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["measure", "loss", "gain over a constant"])
    where = "in sample" if len(fit.plan.splits[0]) == 1 else "out of sample"
    yield f"How well each nuisance is predicted, {where}."
    yield Table.of(table.rename_axis("nuisance"))


def audit(results: Results) -> Iterator[Block]:
    """The effects beside those with each learner stacked with the default."""
    if results.audit is None:
        raise RefusalError(
            "None was made. It checks other learners against 'auto', and needs several folds and fit(audit=True)."
        )
    yield "The effects with the chosen learners, and with each of them stacked with 'auto'. A large change is flagged."
    yield Table.of(results.audit)
