"""The instrumental-variables view: the exclusion restriction, and the local average treatment effect."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy.stats import chi2, f

from doubleml_pce._stored import Stored
from doubleml_pce.analyses.checks.small_strata import CLEARLY_POSITIVE
from doubleml_pce.analyses.effects.scales import effect_parts, title
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.refits import refit_outcome
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.notes import Symptom, warn
from doubleml_pce.core.symptoms import SMALL_STRATUM
from doubleml_pce.core.types import Array
from doubleml_pce.data.outcome import require_outcome
from doubleml_pce.results.estimates import Estimates
from doubleml_pce.results.units.base import ratio
from doubleml_pce.results.units.dominance import dominance_warnings
from doubleml_pce.scores.layout import COMPLIERS
from doubleml_pce.scores.residuals import Residuals

LATE_WITH_DEFIERS = Symptom("late_with_defiers", quotes_rows=False)

_Statistic = TypeVar("_Statistic", float, Array)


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

    Examples
    --------
    >>> from doubleml_pce import DoubleMLPCE
    >>> from doubleml_pce.datasets import load_card
    >>> pce = DoubleMLPCE(load_card(baseline_only=True), "glm", "glm", "glm", n_folds=1).fit()
    >>> test = pce.test_exclusion_restriction()
    >>> test.strata, round(test.pvalue, 2)
    (('never_takers', 'always_takers'), 0.4)
    """

    statistic: float
    df: int
    pvalue: float
    strata: tuple[str, ...]
    df_denom: float = np.inf

    @property
    def summary(self) -> pd.DataFrame:
        """The test as a table of one row."""
        columns = {"statistic": self.statistic, "df": self.df, "df_denom": self.df_denom, "pvalue": self.pvalue}
        return pd.DataFrame(columns, index=pd.Index([", ".join(self.strata)], name="strata"))

    def __repr__(self) -> str:
        statistic = f"chi2({self.df}) = {self.statistic:.3f}"
        if np.isfinite(self.df_denom):
            statistic = f"F({self.df}, {self.df_denom:.1f}) = {_hotelling(self.statistic, self.df, self.df_denom):.3f}"
        return (
            f"Test of the exclusion restriction (no effect for {' and '.join(self.strata)})\n"
            f"{statistic}, p-value = {self.pvalue:.4g}"
        )


def _hotelling(statistic: _Statistic, df: int, df_denom: float) -> _Statistic:
    """Turn a Wald statistic into Hotelling's F statistic."""
    return statistic * df_denom / (df_denom + df - 1) / df


def _with_outcome_models(fit: Fit, strata: tuple[str, ...]) -> Fit:
    """Fit the outcome models that the strata need, where the user's choice of strata left them out."""
    cells = fit.unfitted(strata)
    if not cells:
        return fit
    require_outcome(fit.sample, cells)
    fit.design.outcome.require_follow_up(fit.sample, cells)
    completed, messages = refit_outcome(fit, fit.sample, cells, "Remaining outcome models")
    warn(messages)
    return completed


def _unmoved_strata(fit: Fit) -> tuple[str, ...]:
    """Return the strata whose S treatment does not change and whose effects are identified, asked for or not."""
    design = fit.design
    if not design.survivors_only or any(map(fit.layout.is_open, fit.strata)):
        design = replace(design, requested=None)
    return tuple(stratum for stratum in design.identified(fit.score.strata_model) if not fit.layout.step(stratum))


def exclusion_test(fit: Fit) -> ExclusionTest:
    """Test that the effects of never-takers and always-takers, whichever exist, are zero."""
    strata = _unmoved_strata(fit)
    if not strata and fit.sample.names.s_continuous:
        raise RefusalError("Treatment changes S for nearly everyone, so there is nothing to test. Fit with a margin.")
    if not strata:
        raise RefusalError(
            "These data identify no effect for never-takers or always-takers, so there is nothing to test."
        )
    fit = _with_outcome_models(fit, strata)
    units = [fit.units(stratum) for stratum in strata]
    warn(dominance_warnings(pd.Index(strata), units))

    def solver(residuals: Residuals) -> Iterator[tuple[float, Array]]:
        for stratum in strata:
            yield ratio(fit.sample, *effect_parts(fit, residuals, stratum))

    values, influence = fit.solve(units, solver)
    # An effect that is exactly zero and has no error is left out of the test. Any other without an error defeats it.
    varies = influence.standard_errors().min(axis=1) > 0
    if values[~varies].any() or not varies.any():
        constant = " and ".join(np.array(strata)[~varies])
        raise RefusalError(f"{fit.sample.names.y!r} is constant in the cells of {constant}, so no test applies.")

    statistics = []
    for coef, root in zip(values[varies].T, influence.root()[:, varies], strict=True):
        covariance = root @ root.T
        statistics.append(coef @ np.linalg.solve(covariance, coef))
    df = int(varies.sum())
    df_denom = max(float(influence.df[varies].min()) - df + 1, 0.5)
    if np.isinf(df_denom):
        pvalues = chi2.sf(statistics, df)
    else:
        pvalues = f.sf(_hotelling(np.array(statistics), df, df_denom), df, df_denom)
    tested = tuple(stratum for stratum, is_tested in zip(strata, varies, strict=True) if is_tested)
    return ExclusionTest(float(np.median(statistics)), df, float(np.median(pvalues)), tested, df_denom)


def late(fit: Fit) -> Estimates:
    """Estimate the Wald ratio, its numerator, and its contrast with the principal effect that it should equal."""
    sample = fit.sample
    names = sample.names
    fit = _with_outcome_models(fit, fit.present)
    movers = [stratum for stratum in fit.present if fit.layout.step(stratum)]
    labels = ["late", "ate"]
    has_contrast = len(movers) == 1 and not fit.design.ordered
    if has_contrast:
        labels.append("late - compliers" if movers == [COMPLIERS] else "late + defiers")
    ones = np.ones(len(sample))
    zeros = np.zeros(len(sample))
    units = fit.units()
    first_stage_is_clear = []

    def solver(residuals: Residuals) -> Iterator[tuple[float, Array]]:
        numerators = {stratum: effect_parts(fit, residuals, stratum)[0] for stratum in fit.present}
        first_stage = residuals.margin(1) - residuals.margin(0)
        strength, influence = ratio(sample, first_stage, ones)
        first_stage_is_clear.append(abs(strength) >= CLEARLY_POSITIVE * units.standard_error(influence))
        of_everyone = sum(numerators.values(), zeros)
        yield ratio(sample, of_everyone, first_stage)
        yield ratio(sample, of_everyone, ones)
        if has_contrast:
            of_unmoved = sum((numerators[stratum] for stratum in fit.present if stratum not in movers), zeros)
            yield ratio(sample, of_unmoved, first_stage)

    step = "level" if fit.design.ordered else "unit"
    name = f"{title(fit)} (ate), and per {step} of {names.s} (late)"
    result = fit.estimates(pd.Index(labels), [units] * len(labels), solver, name)
    if np.mean(first_stage_is_clear) < 0.5:
        detail = f"{names.z} does not clearly change {names.s}, so the LATE and its interval are unreliable."
        result.notes += (SMALL_STRATUM(detail, concerns=[label for label in labels if label != "ate"]),)
    warn(result.notes)
    if len(movers) > 1 and not fit.design.ordered:
        remark = "With both compliers and defiers, the LATE equals no principal effect, so no difference is shown."
        result.notes += (LATE_WITH_DEFIERS(remark, concerns=["late"]),)
    return result
