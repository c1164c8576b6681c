"""Describe a model in words, for the terminal and for notebooks."""

from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from doubleml_pce._text import show
from doubleml_pce._warnings import Note
from doubleml_pce.analysis.checks.attrition import gap_counts, largest_weights
from doubleml_pce.analysis.checks.small_strata import robust_confset, small_strata
from doubleml_pce.analysis.comparisons import across
from doubleml_pce.analysis.results import Results
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.sites import find_sites
from doubleml_pce.design.design import Design
from doubleml_pce.inference.estimates import html_table
from doubleml_pce.inference.robust import format_set
from doubleml_pce.nuisance.plan import Plan
from doubleml_pce.scores.layout import COMPLIERS, DEFIERS
from doubleml_pce.scores.score import PCEScore
from doubleml_pce.scores.strata import Monotonicity


def design_lines(sample: Sample, design: Design, plan: Plan, score: PCEScore) -> list[str]:
    """Name the design, and say what each stratum means in the user's column names."""
    names, known, model = sample.names, plan.assignment[0].known, score.strata_model
    if known is None:
        lines = ["Assignment: observational, with a learned propensity"]
    elif isinstance(known, str):
        fractions = ", ".join(f"{sample.mean(sample.z == z):.3f}" for z in design.arms[names.n_arms == 2 :])
        lines = [
            f"Assignment: randomized, with the {'treated fraction' if names.n_arms == 2 else 'fractions'} {fractions}"
        ]
    else:
        value = ", by row" if np.ndim(known) else f" {known:g}" if names.n_arms == 2 else ", by arm"
        lines = [f"Assignment: known probability{value}"]
    if names.n_arms > 2:
        lines.append(f"Comparisons: each arm against {names.cell(0)}, in the whole population, with strata of its own")
    if sample.partitioned:
        lines.append(f"Dask: the covariates stay in {len(sample.table.lengths):,} partitions; inference uses all rows")
    if design.empty:
        lines.append(f"One-sided noncompliance: no row has {' or '.join(names.cell(*c) for c in design.empty)}")
    lines += [f"Nearly one-sided: few rows have {names.cell(*cell)}" for cell in design.thin]
    if design.survivors_only:
        reason = "is missing" if design.truncated else "is not used"
        effect = (
            "effects are for survivors under both arms" if design.ordered else "the always_takers' effect is the SACE"
        )
        lines.append(f"Truncation by death: {names.y} {reason} where {names.s}={names.level(0)}; {effect}")
    if isinstance(model, Monotonicity):
        lines.append(
            f"Monotonicity ({model.direction}): {names.z} never {'lowers' if model.step > 0 else 'raises'} {names.s}"
        )
    return lines + _gap_lines(sample, design) + _cluster_lines(sample, plan) + _strata_lines(design, score)


def _strata_lines(design: Design, score: PCEScore) -> list[str]:
    names, lines = design.names, []
    control, treated = f"if {names.cell(0)}", "if treated" if names.n_arms > 2 else f"if {names.cell(1)}"
    if design.ordered:
        pools = [u for u in design.requested or () if u in (COMPLIERS, DEFIERS)]
        lines += [f"{u}: all whose {names.s} is {'higher' if u == COMPLIERS else 'lower'} {treated}" for u in pools]
        return [f"b->a: {names.s}=b {control}, and {names.s}=a {treated}", *lines]
    for own in design.comparisons.values():
        for stratum in own.present(score.strata_model):
            before, after = map(names.level, own.layout.positions(stratum))
            moves = f"{names.s}={after} {treated}, and {names.s}={before} {control}"
            stays = f"{names.s}={after} {f'whatever {names.z} is' if names.n_arms == 2 else 'in both arms'}"
            lines.append(f"{stratum}: {moves if before != after else stays}")
    return list(dict.fromkeys(lines))


def _gap_lines(sample: Sample, design: Design) -> list[str]:
    lines = ["Attrition: gaps are missing at random, given the covariates and what came before"] * sample.attrition
    if design.grid is not None:
        lines.append(
            f"Censored times: effects are on the restricted mean of {sample.names.y}, up to the horizon "
            f"{design.grid.horizon:g}, in {len(design.grid):,} bins"
        )
    counts = gap_counts(sample, design)
    for kind in dict.fromkeys(kind for kind, _ in counts):
        lines.append(
            f"Rows {kind}: " + "; ".join(f"{n:,} with {where}" for (of, where), n in counts.items() if of == kind)
        )
    return lines


def _cluster_lines(sample: Sample, plan: Plan) -> list[str]:
    lines, sites = [], find_sites(sample)
    for name, codes in sample.clusters.items():
        sizes = np.bincount(codes[sample.rows()])
        lines.append(f"Clusters: {np.count_nonzero(sizes):,} in {name}; t quantiles with df degrees of freedom")
        folds = plan.splits[0] if plan.splits else []
        if name in sites and len(folds) > 1 and any(np.isin(codes[test], codes[train]).any() for train, test in folds):
            lines.append(
                f"Sites as covariates: {show(sites[name].columns)} names groups inside the clusters, so folds are "
                "dealt by row within each group. Errors stay cluster-robust."
            )
    return lines


def learner_lines(learners: dict[str, Any], results: Results | None) -> list[str]:
    """List the learners and, after a fit, their losses."""
    lines = [
        f"Learner {role}: {'known, by row' if isinstance(each, np.ndarray) else each}"
        for role, each in learners.items()
    ]
    if results is not None:
        plan = results.fit.plan
        lines.append(f"{'In' if len(plan.splits[0]) == 1 else 'Out-of'}-sample performance:")
        for key in plan.estimators:
            stacked = [f"{name} {weight:.2f}" for (of, name), (weight, _) in results.candidates.items() if of == key]
            remark = " (external)" if key in plan.external else f" (weights: {', '.join(stacked)})" * bool(stacked)
            measure = "Log Loss" if plan.table[key].is_probability else "RMSE"
            if key in results.trained:
                own = int(plan.table[key].rows(results.fit.sample).sum())
                remark += f" (trained on folds of {results.trained[key]:,} of its {own:,} rows)"
            lines.append(f"  {key} {measure}: {np.median(results.loss[key]):.4g}{remark}")
        if weights := largest_weights(results.fit):
            lines.append(
                f"Largest weight for a gap: {', '.join(f'{key} {value:.3g}' for key, value in weights.items())}"
            )
        if results.audit is not None and not results.audit["flagged"].any():
            lines.append("Audit: stacking with 'auto' changes no effect by much")
    return lines


def interval_lines(results: Results) -> list[str]:
    """Say where an effect's interval does not follow from its standard error, or should be replaced."""
    return [*results.effects._remarks_on_rare_events(), *robust_lines(results)]


def robust_lines(results: Results) -> list[str]:
    """Show the robust set of each stratum whose share is not clearly above zero."""
    lines = []
    for own in results.fit.comparisons.values():
        names, small = own.sample.names, small_strata(own)
        sets, whose = (
            robust_confset(own) if small else {},
            f" with {names.cell(own.layout.arms[1])}" * (names.n_arms > 2),
        )
        lines += [f"Robust 95 % confidence set for {u}{whose}: {format_set(sets[u])}" for u in small]
    return lines


def effects_and_shares(results: Results) -> pd.DataFrame:
    """Return the table of effects, with each stratum's share as a last column."""
    table = results.effects._table()
    return table.assign(share=across(results.fit, lambda own: own.sizes).summary["coef"].reindex(table.index))


def as_text(heading: str, sections: dict[str, list[str]], results: Results | None, messages: tuple[Note, ...]) -> str:
    """Lay out the sections as DoubleML does, followed by the results and warnings."""
    sections = sections | {"Fit Summary": ["Not fitted yet: apply fit()."]}
    if results is not None:
        table = results.effects._table().to_string()
        sections["Fit Summary"] = [results.effects.title, table, *interval_lines(results)]
        sections["Shares"] = [results.shares._table().drop(columns=["t", "P>|t|"]).to_string()]
        sections["Shares"] += results.shares._remarks_on_rare_events()
    sections["Warnings"] = [fill(message, 100, subsequent_indent="  ") for message in messages]
    blocks = (
        f"------------------ {name:<17} ------------------\n" + "\n".join(lines)
        for name, lines in sections.items()
        if lines
    )
    return "\n\n".join([heading, *blocks])


def as_html(facts: str, design: list[str], results: Results | None, messages: tuple[Note, ...]) -> str:
    """Return a compact summary: effects and shares in one table, then the design."""
    if results is None:
        return html_table(pd.DataFrame(), "DoubleMLPCE, not fitted yet", (facts, *design, *messages))
    table = effects_and_shares(results)
    return html_table(table, results.effects.title, (*interval_lines(results), *messages, facts, *design))
