"""Describe a study's design in the user's column names, one line a fact."""

from itertools import chain

import numpy as np

from doubleml_pce.analyses.checks.gaps import missing_counts
from doubleml_pce.core.text import show
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.data.landmark import left_out_counts
from doubleml_pce.data.sample import Names, Sample
from doubleml_pce.data.sites import find_sites
from doubleml_pce.designs.base import Design
from doubleml_pce.designs.continuous.design import ContinuousDesign
from doubleml_pce.designs.continuous.residuals import FALLS, RISES, STAYS
from doubleml_pce.scores.layout import COMPLIERS, DEFIERS, name_unions
from doubleml_pce.scores.score import PCEScore
from doubleml_pce.scores.strata import Monotonicity


def design_lines(sample: Sample, design: Design, plan: Plan, score: PCEScore) -> list[str]:
    """Name the design, and say what each stratum means."""
    names = sample.names
    lines = [f"Assignment: {_assignment(sample, design, plan)}"]
    if names.n_arms > 2:
        lines.append(f"Comparisons: each arm against {names.cell(0)}, in the whole population, with strata of its own")
    lines += sample.storage.summary_lines()
    lines += _cell_lines(design)
    model = score.strata_model
    if names.s_arm is not None:
        lines.append(f"One arm defines the strata: {names.s} exists only {_in_arm(names, names.s_arm)}")
    elif isinstance(design, ContinuousDesign):
        lines.append(_continuous_line(design, score))
    elif isinstance(model, Monotonicity):
        verb = "lowers" if model.step > 0 else "raises"
        lines.append(f"Monotonicity ({model.direction}): {names.z} never {verb} {names.s}")
    return lines + _missing_lines(sample, design) + _cluster_lines(sample, plan) + _strata_lines(design, score)


def _assignment(sample: Sample, design: Design, plan: Plan) -> str:
    known = plan.assignment[0].known
    has_two_arms = sample.names.n_arms == 2
    if known is None:
        return "observational, with a learned propensity"
    if isinstance(known, str):
        fractions = [f"{sample.mean(sample.z == z):.3f}" for z in design.arms]
        if has_two_arms:
            return f"randomized, with the treated fraction {fractions[1]}"
        return f"randomized, with the fractions {', '.join(fractions)}"
    if np.ndim(known):
        return "known probability, by row"
    return f"known probability {known:g}" if has_two_arms else "known probability, by arm"


def _continuous_line(design: ContinuousDesign, score: PCEScore) -> str:
    names = design.names
    if design.needs_strata_model:
        return f"Continuous {names.s}: its values in the two arms go together as {score.strata_model!r} says"
    constant = 1 - design.varying_arms[0]
    return f"Continuous {names.s}, one-sided: it is {design.grids[constant][0]:g} wherever {names.cell(constant)}"


def _change_lines(design: ContinuousDesign) -> list[str]:
    names = design.names
    margin = design.layout.margin
    by = f" by more than {margin:g}" if margin else ""
    unchanged = f"changes {names.s} by at most {margin:g}" if margin else f"does not change {names.s}"
    effects = {RISES: f"raises {names.s}{by}", STAYS: unchanged, FALLS: f"lowers {names.s}{by}"}
    return [f"{stratum}: {names.cell(1)} {effects[stratum]}" for stratum in design.common]


def _cell_lines(design: Design) -> list[str]:
    """Describe the cells that are empty or nearly so, and those in which the outcome does not exist."""
    names = design.names
    lines = []
    if design.empty:
        empty = " or ".join(names.cell(*cell) for cell in design.empty)
        lines.append(f"One-sided noncompliance: no row has {empty}")
    lines += [f"Nearly one-sided: few rows have {names.cell(*cell)}" for cell in design.thin]
    if design.survivors_only:
        reason = "is missing" if design.truncated else "is not used"
        effect = "the always_takers' effect is the SACE"
        if design.ordered:
            effect = "effects are for survivors under both arms"
        lines.append(f"Truncation by death: {names.y} {reason} where {names.s}={names.level(0)}; {effect}")
    return lines


def _missing_lines(sample: Sample, design: Design) -> list[str]:
    lines = []
    if sample.attrition:
        lines.append("Attrition: data are missing at random, given the covariates and what came before")
    lines += design.outcome.summary_lines(sample.names)
    if left_out := left_out_counts(sample):
        counts = "; ".join(f"{number:,} with {sample.names.cell(z)}" for z, number in left_out.items())
        lines.append(f"Landmark: rows whose time is at most {sample.names.landmark:g} are left out: {counts}")
    by_kind: dict[str, list[str]] = {}
    for (kind, where), number in missing_counts(sample, design).items():
        by_kind.setdefault(kind, []).append(f"{number:,} with {where}")
    return lines + [f"Rows {kind}: {'; '.join(counts)}" for kind, counts in by_kind.items()]


def _cluster_lines(sample: Sample, plan: Plan) -> list[str]:
    sites = find_sites(sample)
    folds = plan.splits[0] if plan.splits else []
    lines = []
    for name, codes in sample.clusters.items():
        n_clusters = np.count_nonzero(np.bincount(codes[sample.rows()]))
        lines.append(f"Clusters: {n_clusters:,} in {name}; t quantiles with df degrees of freedom")
        if name not in sites or len(folds) < 2:
            continue
        if any(np.isin(codes[test], codes[training]).any() for training, test in folds):
            lines.append(
                f"Sites as covariates: {show(sites[name].columns)} names groups inside the clusters, so the rows of "
                "each such group are split across the folds. Errors stay cluster-robust."
            )
    return lines


def _strata_lines(design: Design, score: PCEScore) -> list[str]:
    if isinstance(design, ContinuousDesign):
        return _change_lines(design)
    names = design.names
    unions = name_unions([names.level(s) for s in range(names.n_levels)])
    shown = list(design.requested or ())
    if names.s_arm is not None:
        shown = [*chain.from_iterable(part.layout.strata for part in design.comparisons.values()), *shown]
    of_unions = [f"{name}: {_union_meaning(names, *unions[name])}" for name in dict.fromkeys(shown) if name in unions]
    return of_unions if names.s_arm is not None else _pair_lines(design, score) + of_unions


def _in_arm(names: Names, arm: int) -> str:
    return _if_treated(names) if arm else f"if {names.cell(0)}"


def _union_meaning(names: Names, before: int | None, after: int | None) -> str:
    for arm, level in enumerate((before, after)):
        if level is not None:
            return f"all who would have {names.s}={names.level(level)} {_in_arm(names, arm)}"
    return "everyone"


def _pair_lines(design: Design, score: PCEScore) -> list[str]:
    names = design.names
    if design.ordered:
        lines = [f"b->a: {names.s}=b if {names.cell(0)}, and {names.s}=a {_if_treated(names)}"]
        for stratum in design.requested or ():
            if stratum in (COMPLIERS, DEFIERS):
                direction = "higher" if stratum == COMPLIERS else "lower"
                lines.append(f"{stratum}: all whose {names.s} is {direction} {_if_treated(names)}")
        return lines
    lines = []
    for comparison in design.comparisons.values():
        for stratum in comparison.present(score.strata_model):
            lines.append(f"{stratum}: {_meaning(names, *comparison.layout.positions(stratum))}")
    return list(dict.fromkeys(lines))


def _if_treated(names: Names) -> str:
    return "if treated" if names.n_arms > 2 else f"if {names.cell(1)}"


def _meaning(names: Names, before: int, after: int) -> str:
    """Say what a stratum is, given the positions of its S under control and under treatment."""
    treated = f"{names.s}={names.level(after)}"
    if before != after:
        return f"{treated} {_if_treated(names)}, and {names.s}={names.level(before)} if {names.cell(0)}"
    return f"{treated} in both arms" if names.n_arms > 2 else f"{treated} whatever {names.z} is"
