"""Describe a model in words, for the terminal and for notebooks."""

from operator import attrgetter
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce.analyses.checks.gaps import largest_weights
from doubleml_pce.analyses.comparisons import across
from doubleml_pce.analyses.estimators.sandwich import obstacle, sandwich
from doubleml_pce.analyses.fitted import Results
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.notes import Note
from doubleml_pce.results.notebook import html_tables


def learner_lines(learners: dict[str, Any], results: Results | None) -> list[str]:
    """List the learners and, after a fit, their losses."""
    lines = []
    for role, learner in learners.items():
        lines.append(f"Learner {role}: {'known, by row' if isinstance(learner, np.ndarray) else learner}")
    if results is None:
        return lines
    plan = results.fit.plan
    lines.append("In-sample performance:" if len(plan.splits[0]) == 1 else "Out-of-sample performance:")
    lines += [_loss_line(results, key) for key in plan.estimators]
    weights = [f"{key} {weight:.3g}" for key, weight in largest_weights(results.fit).items()]
    if weights:
        lines.append(f"Largest weight for a gap: {', '.join(weights)}")
    if results.audit is not None and results.audit["flagged"].any():
        lines.append("Audit: the learners failed, so the results are those of their stacks with 'auto'")
    elif results.audit is not None:
        lines.append("Audit: stacking with 'auto' changes no effect by much")
    return lines


def _loss_line(results: Results, key: str) -> str:
    plan = results.fit.plan
    nuisance = plan.table[key]
    measure = "Log Loss" if nuisance.is_probability else "RMSE"
    line = f"  {key} {measure}: {np.median(results.loss[key]):.4g}"
    stacked = [f"{name} {weight:.2f}" for (of, name), (weight, _) in results.candidates.items() if of == key]
    if key in plan.external:
        line += " (external)"
    elif stacked:
        line += f" (weights: {', '.join(stacked)})"
    if key in results.trained:
        n_rows = int(nuisance.rows(results.fit.sample).sum())
        line += f" (trained on folds of {results.trained[key]:,} of its {n_rows:,} rows)"
    return line


def interval_lines(results: Results) -> list[str]:
    """Say where an effect's interval does not follow from its standard error, and what that error assumes."""
    return [*results.effects._interval_remarks(), *parametric_lines(results.fit)]


def parametric_lines(fit: Fit) -> list[str]:
    """Say what the errors of the paper's parametric estimator assume."""
    if obstacle(fit) or not fit.plan.all_learners() or sandwich.refusal(fit):
        return []
    return ["These standard errors assume that all working models are right. sandwich() allows for a wrong one."]


def effects_and_shares(results: Results) -> pd.DataFrame:
    """Return the table of effects, with each stratum's share after the other numbers."""
    table = results.effects._table()
    shares = across(results.fit, attrgetter("sizes")).summary["coef"]
    table.insert(len(table.columns.drop("caution", errors="ignore")), "share", shares.reindex(table.index))
    return table


def as_text(heading: str, sections: dict[str, list[str]], results: Results | None, messages: tuple[Note, ...]) -> str:
    """Lay out the sections as DoubleML does, followed by the results and warnings."""
    sections = sections | {"Fit Summary": ["Not fitted yet: apply fit()."]}
    if results is not None:
        table = results.effects._table().to_string()
        sections["Fit Summary"] = [results.effects.title, table, *interval_lines(results)]
        sections["Shares"] = [results.shares._table().drop(columns=["t", "P>|t|"]).to_string()]
        sections["Shares"] += results.shares._interval_remarks()
    return as_sections(heading, sections, messages)


def as_sections(heading: str, sections: dict[str, list[str]], messages: tuple[Note, ...]) -> str:
    """Lay out the sections that have any lines, followed by the warnings."""
    sections = sections | {"Warnings": [fill(message, 100, subsequent_indent="  ") for message in messages]}
    blocks = (
        f"------------------ {name:<17} ------------------\n" + "\n".join(lines)
        for name, lines in sections.items()
        if lines
    )
    return "\n\n".join([heading, *blocks])


def as_html(facts: str, design: list[str], results: Results | None, messages: tuple[Note, ...]) -> str:
    """Return a compact summary: effects and shares in one table, then the design."""
    if results is None:
        return html_tables({"DoubleMLPCE, not fitted yet": pd.DataFrame()}, (facts, *design, *messages))
    table = effects_and_shares(results)
    return html_tables({results.effects.title: table}, (*interval_lines(results), *messages, facts, *design))
