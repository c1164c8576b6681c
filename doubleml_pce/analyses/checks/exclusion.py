"""The test of the exclusion restriction."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy.stats import chi2, f

from doubleml_pce._stored import Stored
from doubleml_pce.analyses.base import ONLY_S_IN_BOTH_ARMS, analysis
from doubleml_pce.analyses.effects.scales import effects
from doubleml_pce.analyses.record import Fit
from doubleml_pce.analyses.refits import with_outcome_models
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.core.types import Array
from doubleml_pce.results.estimand import Estimand
from doubleml_pce.results.maketables import Publishable, Published
from doubleml_pce.results.noted import Noted

_Statistic = TypeVar("_Statistic", float, Array)


@dataclass(frozen=True)
class ExclusionTest(Stored, Publishable):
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

    @property
    def _published(self) -> Published:
        summary = self.summary.rename(columns={"statistic": "chi-squared"})
        if np.isinf(self.df_denom):
            summary = summary.drop(columns="df_denom")
        else:
            summary = summary.assign(**{"chi-squared": _hotelling(self.statistic, self.df, self.df_denom)})
            summary = summary.rename(columns={"chi-squared": "F"})
        estimand = Estimand("Test of the exclusion restriction", "test", None)
        return Published(summary, estimand, ["The hypothesis is that treatment has no effect in these strata."])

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


@analysis("test_exclusion_restriction", refuses=ONLY_S_IN_BOTH_ARMS)
def exclusion_test(fit: Fit) -> Noted[ExclusionTest]:
    """Test that the effects of never-takers and always-takers, whichever exist, are zero."""
    fit = fit.unrestricted()
    strata = fit.design.unmoved(fit)
    if not strata:
        raise RefusalError(
            "These data identify no effect for never-takers or always-takers, so there is nothing to test.",
            "nothing_to_test",
        )
    fit, notes = with_outcome_models(fit, strata)
    found = effects(replace(fit, design=replace(fit.design, requested=strata)))
    values = found.all_coef
    influence = found._influence
    # An effect that is exactly zero and has no error is left out of the test. Any other without an error defeats it.
    varies = influence.standard_errors().min(axis=1) > 0
    if values[~varies].any() or not varies.any():
        constant = " and ".join(np.array(strata)[~varies])
        raise RefusalError(
            f"{fit.sample.names.y!r} is constant in the cells of {constant}, so no test applies.",
            "constant_outcome",
            [fit.sample.names.y],
        )

    statistics = []
    for coef, root in zip(values[varies].T, influence.root()[:, varies], strict=True):
        covariance = root @ root.T
        statistics.append(coef @ np.linalg.solve(covariance, coef))
    df = int(varies.sum())
    df_denom = max(float(influence.df[varies].min()) - df + 1, 0.5)
    if found._replaced()[varies].any():
        # The covariances cannot be trusted. The strata's cells do not overlap, so their own tests are added up.
        statistics = list((found._rule.statistics(found._normal())[varies] ** 2).sum(axis=0))
        df_denom = np.inf
    if np.isinf(df_denom):
        pvalues = chi2.sf(statistics, df)
    else:
        pvalues = f.sf(_hotelling(np.array(statistics), df, df_denom), df, df_denom)
    tested = tuple(stratum for stratum, is_tested in zip(strata, varies, strict=True) if is_tested)
    test = ExclusionTest(float(np.median(statistics)), df, float(np.median(pvalues)), tested, df_denom)
    return Noted(test, [*notes, *found.notes])
