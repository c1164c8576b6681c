"""Describe a study's design in the user's column names, one line a fact."""

from typing import TYPE_CHECKING

import numpy as np

from doubleml_pce.analyses.checks.gaps import missing_counts
from doubleml_pce.core.text import show
from doubleml_pce.crossfit.plan import Plan
from doubleml_pce.data.sample import Sample
from doubleml_pce.data.sites import find_sites
from doubleml_pce.scores.score import PCEScore

if TYPE_CHECKING:
    from doubleml_pce.designs.base import Design


def design_lines(sample: Sample, design: "Design", plan: Plan, score: PCEScore) -> list[str]:
    """Name the design, and say what each stratum means."""
    names = sample.names
    lines = [f"Assignment: {_assignment(sample, design, plan)}"]
    if names.n_arms > 2:
        lines.append(f"Comparisons: each arm against {names.cell(0)}, in the whole population, with strata of its own")
    lines += sample.storage.summary_lines()
    for feature in design.features:
        lines += feature.summary_lines(sample, design, score)
    return lines + _missing_lines(sample, design) + _cluster_lines(sample, plan) + design.wording().lines(score)


def _missing_lines(sample: Sample, design: "Design") -> list[str]:
    by_kind: dict[str, list[str]] = {}
    for (kind, where), number in missing_counts(sample, design).items():
        by_kind.setdefault(kind, []).append(f"{number:,} with {where}")
    return [f"Rows {kind}: {'; '.join(counts)}" for kind, counts in by_kind.items()]


def _assignment(sample: Sample, design: "Design", plan: Plan) -> str:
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


def _cluster_lines(sample: Sample, plan: Plan) -> list[str]:
    sites = find_sites(sample)
    folds = plan.splits[0] if plan.splits else []
    lines = []
    if sample.survey is not None:
        lines.append(f"Survey: {sample.survey_words()}; t quantiles with df degrees of freedom")
    for name, codes in sample.clusters.items():
        if sample.survey is None:
            lines.append(
                f"Clusters: {sample.cluster_counts()[name]:,} in {name}; t quantiles with df degrees of freedom"
            )
        if name not in sites or len(folds) < 2:
            continue
        if any(np.isin(codes[test], codes[training]).any() for training, test in folds):
            groups = "groups inside the clusters" if sample.survey is None else "the survey's small strata or units"
            lines.append(
                f"Sites as covariates: {show(sites[name].columns)} names {groups}, so the rows of "
                "each such group are split across the folds. Errors stay cluster-robust."
            )
    return lines
