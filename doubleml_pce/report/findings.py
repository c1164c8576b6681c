"""The report's sections on the effects and on who is in each stratum."""

from collections.abc import Iterator
from operator import attrgetter

import numpy as np
import pandas as pd

from doubleml_pce.analyses.checks.profile import profile
from doubleml_pce.analyses.checks.small_strata import CLEARLY_POSITIVE
from doubleml_pce.analyses.comparisons import across
from doubleml_pce.core.limits import MIN_CELL
from doubleml_pce.data.sites import find_sites
from doubleml_pce.report.blocks import Items, Part, Table, Verdict, estimates_table, number, p_value
from doubleml_pce.report.subject import Subject
from doubleml_pce.report.summary import parametric_lines
from doubleml_pce.report.words import listed
from doubleml_pce.results.doubts import strata_of
from doubleml_pce.results.plots.style import pretty

_MOST_COVARIATES = 25
#: A factor gets at most this many rows of the profile, unless there is room left.
_MOST_LEVELS = 5


def effects(subject: Subject) -> Iterator[Part]:
    """The estimates, the shares, and the check for small strata."""
    results = subject.results
    p_values = np.array(list(map(p_value, subject.effects.pval)), dtype=object)
    p_values[[label in subject.assumed for label in subject.strata]] = "assumed"
    yield f"{subject.fit.title}, in each stratum."
    yield Table.of(estimates_table(subject.effects, "effect").assign(p=p_values))
    remarks = [*subject.effects._interval_remarks(), *parametric_lines(results.fit)]
    if len(subject.strata) > 1:
        remarks.append("The intervals are not adjusted for testing several strata.")
    if remarks:
        yield Items(remarks)

    yield "The size of each stratum, as a part of the population:"
    yield Table.of(estimates_table(across(subject.fit, attrgetter("sizes")), "share"))
    yield from results.shares._interval_remarks()
    yield (
        f"The rule: a stratum is small if its share is less than {CLEARLY_POSITIVE:g} standard errors above zero. "
        "The interval of its effect then comes from the robust set, and is wide or infinite."
    )
    if subject.small:
        small = listed([subject.stratum_names[label] for label in subject.small])
        yield Verdict("caution", f"Too small to say much of their effect: {small}.")
    else:
        yield Verdict("passed", "Every stratum with an effect is clearly present in the data.")


def members(subject: Subject) -> Iterator[Part]:
    """The covariates' means in each stratum."""
    table = subject.showable_rows(subject.ask(profile))
    distances = (table["coef"] - table["overall"]).abs() / table["std err"]
    largest = distances.groupby("covariate", sort=False).max().fillna(0)
    shown = _chosen(subject, largest)

    cells = table["coef"].map(number) + " (" + table["std err"].map(number) + ")"
    columns = {}
    for name, of_stratum in cells.groupby(np.array(list(map(pretty, strata_of(table.index)))), sort=False):
        columns[name] = of_stratum.set_axis(of_stratum.index.get_level_values("covariate"))
    wide = pd.DataFrame(columns).assign(overall=table["overall"].groupby("covariate").first())

    caption = (
        f"The mean of each covariate, with its standard error. Values that under {MIN_CELL} rows have are left out."
    )
    if len(shown) < len(largest):
        caption += f" Of {len(largest):,} rows, these are the {len(shown)} that differ most clearly."
    yield caption
    yield Table.of(wide.loc[shown].rename(index=subject.covariate).rename_axis("covariate"))


def _chosen(subject: Subject, distances: pd.Series) -> pd.Index:
    """Choose the rows of the profile. Sites, and the further levels of any factor, only get the room that is left."""
    sample = subject.fit.sample
    sites: set[str] = set()
    for found in find_sites(sample).values():
        sites.update(map(str, found.columns))
    columns = set(map(str, sample.x.columns))
    variables = np.array([label if label in columns else label.partition(" = ")[0] for label in distances.index])
    rank_in_variable = distances.groupby(variables).rank(method="first", ascending=False)
    comes_last = (rank_in_variable > _MOST_LEVELS) | np.isin(variables, list(sites))
    order = np.lexsort([-distances.to_numpy(), comes_last.to_numpy()])
    return distances.index[np.sort(order[:_MOST_COVARIATES])]
