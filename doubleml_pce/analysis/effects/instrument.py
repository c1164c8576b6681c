"""The instrumental-variables view: the exclusion restriction, and the local average treatment effect."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import chi2, f

from doubleml_pce._errors import RefusalError
from doubleml_pce._stored import Stored
from doubleml_pce._types import Array
from doubleml_pce._warnings import Symptom, warn
from doubleml_pce.analysis.checks.small_strata import CLEARLY_POSITIVE
from doubleml_pce.analysis.effects.scales import effect_parts, title
from doubleml_pce.data.outcome import require_outcome
from doubleml_pce.design.horizon import require_follow_up
from doubleml_pce.inference.estimates import Estimates
from doubleml_pce.inference.fit import Fit, dominance_warnings
from doubleml_pce.inference.units import ratio
from doubleml_pce.scores.layout import COMPLIERS
from doubleml_pce.scores.residuals import Residuals


@dataclass(frozen=True)
class ExclusionTest(Stored):
    """A Wald test that treatment has no effect on those whose S it does not change.

    Attributes
    ----------
    statistic : float
        The chi-squared statistic; with repeated splits, the median.
    df : int
        Its degrees of freedom.
    pvalue : float
        The p-value; with repeated splits, the median.
    strata : tuple of str
        The strata whose effects are tested.
    df_denom : float
        With clusters, the p-value is that of Hotelling's F test, and these are its denominator's degrees of freedom.
    """

    statistic: float
    df: int
    pvalue: float
    strata: tuple[str, ...]
    df_denom: float = np.inf

    def __repr__(self) -> str:
        statistic = f"chi2({self.df}) = {self.statistic:.3f}"
        if np.isfinite(self.df_denom):
            statistic = f"F({self.df}, {self.df_denom:.1f}) = {_hotelling(self.statistic, self.df, self.df_denom):.3f}"
        return (
            f"Test of the exclusion restriction (no effect for {' and '.join(self.strata)})\n"
            f"{statistic}, p-value = {self.pvalue:.4g}"
        )


def _hotelling(statistic: Any, df: int, df_denom: float) -> Any:
    return statistic * df_denom / (df_denom + df - 1) / df


def _covering(fit: Fit, strata: tuple[str, ...]) -> Fit:
    """Fit the outcome models that the strata need, where the user's choice of strata left them out."""
    missing = fit.unfitted(strata)
    if not missing:
        return fit
    require_outcome(fit.sample, missing)
    if fit.design.grid:
        require_follow_up(fit.sample, fit.design.grid, missing)
    covered, messages = fit.with_outcome(fit.sample, missing, "Remaining outcome models")
    warn(messages)
    return covered


def exclusion_test(fit: Fit) -> ExclusionTest:
    """Test that the effects of never-takers and always-takers, whichever exist, are zero."""
    design = fit.design if fit.design.survivors_only else replace(fit.design, requested=None)
    strata = tuple(u for u in design.identified(fit.score.strata_model) if not fit.layout.step(u))
    if not strata:
        raise RefusalError(
            "These data identify no effect for never-takers or always-takers, so there is nothing to test."
        )
    fit = _covering(fit, strata)
    units = [fit.units(stratum) for stratum in strata]
    warn(dominance_warnings(pd.Index(strata), units))
    values, influence = fit.solve(
        units, lambda residuals: (ratio(fit.sample, *effect_parts(fit, residuals, u)) for u in strata)
    )
    varies = influence.standard_errors().min(axis=1) > 0
    if values[~varies].any() or not varies.any():
        raise RefusalError(
            f"{fit.sample.names.y!r} is constant in the cells of {' and '.join(np.array(strata)[~varies])}, so no "
            "test applies."
        )
    roots = influence.root()[:, varies]
    statistics = [t @ np.linalg.solve(root @ root.T, t) for t, root in zip(values[varies].T, roots, strict=True)]
    df = int(varies.sum())
    tested = tuple(u for u, kept in zip(strata, varies, strict=True) if kept)
    df_denom = max(float(influence.df[varies].min()) - df + 1, 0.5)
    pvalues = (
        chi2.sf(statistics, df)
        if np.isinf(df_denom)
        else f.sf(_hotelling(np.array(statistics), df, df_denom), df, df_denom)
    )
    return ExclusionTest(float(np.median(statistics)), df, float(np.median(pvalues)), tested, df_denom)


def late(fit: Fit) -> Estimates:
    """Estimate the Wald ratio, its numerator, and its gap to the principal effect that it should equal."""
    sample, names = fit.sample, fit.sample.names
    fit = _covering(fit, fit.present)
    movers = [u for u in fit.present if fit.layout.step(u)]
    gap = (
        []
        if len(movers) != 1 or fit.design.ordered
        else ["late - compliers" if movers == [COMPLIERS] else "late + defiers"]
    )
    ones, units, strengths = np.ones(len(sample)), fit.units(), []

    def solver(residuals: Residuals) -> Iterator[tuple[float, Array]]:
        totals = {u: effect_parts(fit, residuals, u)[0] for u in fit.present}
        first_stage = residuals.margin(1) - residuals.margin(0)
        size, influence = ratio(sample, first_stage, ones)
        strengths.append(abs(size) >= CLEARLY_POSITIVE * units.standard_error(influence))
        yield ratio(sample, sum(totals.values(), 0 * ones), first_stage)
        yield ratio(sample, sum(totals.values(), 0 * ones), ones)
        if gap:
            yield ratio(sample, sum((totals[u] for u in totals if u not in movers), 0 * ones), first_stage)

    index = pd.Index(["late", "ate", *gap])
    result = fit.estimates(
        index,
        [units] * len(index),
        solver,
        f"{title(fit)} (ate), and per {'level' if fit.design.ordered else 'unit'} of {names.s} (late)",
    )
    if np.mean(strengths) < 0.5:
        detail = f"{names.z} does not clearly change {names.s}, so the LATE and its interval are unreliable."
        result.notes += (Symptom.SMALL_STRATUM(detail),)
    warn(result.notes)
    if len(movers) > 1 and not fit.design.ordered:
        result.notes += ("With both compliers and defiers, the LATE equals no principal effect, so no gap is shown.",)
    return result
