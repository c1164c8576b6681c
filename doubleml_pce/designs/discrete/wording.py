"""Describe the cells of a discrete S, and the strata that are pairs of its levels."""

from itertools import chain

from doubleml_pce.analyses.record import Fit
from doubleml_pce.data.sample import Names
from doubleml_pce.designs.base import Design
from doubleml_pce.report.topics import Assumed, Restriction, StrataWording
from doubleml_pce.report.words import Words
from doubleml_pce.scores.layout import COMPLIERS, DEFIERS, name_pairs, name_unions
from doubleml_pce.scores.score import PCEScore
from doubleml_pce.scores.strata import Monotonicity


class PairWording(StrataWording):
    """Each stratum is a level of S under control and one under treatment, either of which may be any."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._names = design.names
        levels = [self._names.level(s) for s in range(self._names.n_levels)]
        self._unions = name_unions(levels)
        self._levels_of: dict[str, tuple[int | None, int | None]] = {**name_pairs(levels), **self._unions}

    @property
    def known(self) -> list[str]:
        return [*self._levels_of, COMPLIERS, DEFIERS]

    @property
    def defining_arms(self) -> str:
        return {None: super().defining_arms, 1: "under treatment", 0: "under control"}[self._names.s_arm]

    def name(self, stratum: str, words: Words) -> str:
        if "->" not in stratum:
            return stratum.replace("_", "-")
        s = words.name(self._names.s)
        before, after = (
            None if level is None else words.name(self._names.s, self._names.level(level))
            for level in self._levels_of[stratum]
        )
        if before is None:
            return "everyone" if after is None else f"{s} = {after} if treated"
        return f"{s} = {before} if untreated" if after is None else f"{s}: {before} → {after}"

    def who(self, stratum: str, words: Words) -> str:
        if self._names.n_levels > 2 and stratum in (COMPLIERS, DEFIERS):
            direction = "higher" if stratum == COMPLIERS else "lower"
            return f"people for whom {words.s} would be {direction} under treatment than under control"
        before, after = self._levels_of[stratum]
        if before is not None and before == after:
            return f"{self._people_with(before, words)} with or without treatment"
        if after is None:
            return "all people" if before is None else f"{self._people_with(before, words)} without treatment"
        treated = f"{self._people_with(after, words)} with treatment"
        return treated if before is None else f"{treated}, but {words.level(before)} without it"

    def _people_with(self, s: int, words: Words) -> str:
        value = self._names.level(s)
        if words.has_words(self._names.s, value):
            return f"people for whom {words.s} would be {words.level(s)}"
        return f"people who would have {words.state(self._names.s, value)}"

    def lines(self, score: PCEScore) -> list[str]:
        design = self._design
        shown = list(design.requested or ())
        of_pairs = []
        if design.needs_strata_model:
            of_pairs = _pair_lines(design, score)
        else:
            shown = [*chain.from_iterable(part.layout.strata for part in design.comparisons.values()), *shown]
        unions = [name for name in dict.fromkeys(shown) if name in self._unions]
        return of_pairs + [f"{name}: {_union_meaning(self._names, *self._unions[name])}" for name in unions]

    def assumed(self, fit: Fit, words: Words) -> list[Assumed]:
        model = fit.score.strata_model
        if not isinstance(model, Monotonicity):
            sentence = f"Treatment may move the value of {words.s} either way, as {model!r} describes."
            return [Assumed(f"the model {model!r} for the strata", sentence)]
        direction = "lower" if model.step > 0 else "higher"
        sentence = f"Nobody's value of {words.s} is {direction} under treatment than under control (monotonicity)."
        assumed = [Assumed("monotonicity", sentence)]
        if self._names.n_levels > 2:
            sentence = (
                f"Whether someone moves on from a middle level of {words.s} depends on where they started only as "
                f"theta says, in {model!r}; by default not at all. This does not matter if all controls share a level."
            )
            assumed.append(Assumed("a fixed odds ratio for moving on from each intermediate level", sentence))
        return assumed

    def estimator(self, fit: Fit) -> str:
        if fit.score.direct_effects:
            return "a doubly robust instrumental-variable estimator (Chernozhukov et al., 2018)"
        has_gaps = bool(fit.plan.response_models)
        extension = "an extension of " if has_gaps or self._names.n_levels > 2 else ""
        return f"{extension}the triply robust estimator of Jiang, Yang and Ding (2022)"


def survivors(words: Words) -> Restriction:
    """Say why there is no effect for the others, under truncation by death."""
    return Restriction(
        closing=f"No effect is given for other people. They would have {words.s} = {words.level(0)} in at least one "
        f"arm, and {words.y} does not count there."
    )


def monotonicity_lines(design: Design, score: PCEScore) -> list[str]:
    """State monotonicity, if it is assumed."""
    model = score.strata_model
    if not design.needs_strata_model or not isinstance(model, Monotonicity):
        return []
    verb = "lowers" if model.step > 0 else "raises"
    return [f"Monotonicity ({model.direction}): {design.names.z} never {verb} {design.names.s}"]


def cell_lines(design: Design, survivors_only: bool) -> list[str]:
    """Describe the cells that are empty or nearly so, and those in which the outcome does not exist."""
    names = design.names
    lines = []
    if design.empty:
        empty = " or ".join(names.cell(*cell) for cell in design.empty)
        lines.append(f"One-sided noncompliance: no row has {empty}")
    lines += [f"Nearly one-sided: few rows have {names.cell(*cell)}" for cell in design.thin]
    if survivors_only:
        reason = "is missing" if design.truncated else "is not used"
        effect = "the always_takers' effect is the SACE"
        if names.n_levels > 2:
            effect = "effects are for survivors under both arms"
        lines.append(f"Truncation by death: {names.y} {reason} where {names.s}={names.level(0)}; {effect}")
    return lines


def in_arm(names: Names, arm: int) -> str:
    """Say "if treated" or "if untreated" in the user's terms."""
    return _if_treated(names) if arm else f"if {names.cell(0)}"


def _union_meaning(names: Names, before: int | None, after: int | None) -> str:
    for arm, level in enumerate((before, after)):
        if level is not None:
            return f"all who would have {names.s}={names.level(level)} {in_arm(names, arm)}"
    return "everyone"


def _pair_lines(design: Design, score: PCEScore) -> list[str]:
    names = design.names
    if names.n_levels > 2:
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
