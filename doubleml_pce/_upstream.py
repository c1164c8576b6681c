"""The only module that imports or extends DoubleML's private parts."""

from operator import attrgetter
from types import SimpleNamespace
from typing import Any, NoReturn

import doubleml
import numpy as np
import pandas as pd
from scipy.stats import norm, t

from doubleml_pce._stored import Stored
from doubleml_pce.core.limits import Limit, require_memory
from doubleml_pce.core.t_ratio import t_ratio
from doubleml_pce.core.types import Array

try:
    from doubleml import DoubleMLCore, DoubleMLFramework
    from doubleml.double_ml import DoubleML
    from doubleml.utils._checks import _check_benchmarks as check_benchmarks
    from doubleml.utils._checks import _check_bootstrap
    from doubleml.utils._estimation import _aggregate_coefs_and_ses as aggregate
    from doubleml.utils._plots import _sensitivity_contour_plot as contour_plot
    from doubleml.utils._tune_optuna import DMLOptunaResult, resolve_optuna_cv
    from doubleml.utils._tune_optuna import _create_study as create_study
    from doubleml.utils._tune_optuna import _get_optuna_settings as optuna_settings_for

    # The private methods that the model calls.
    attrgetter("_format_header_str", "_format_score_info_str")(DoubleML)
    attrgetter("_validate_optuna_param_space", "_validate_optuna_setting_keys")(DoubleML)
except (ImportError, AttributeError) as error:
    raise ImportError(
        f"doubleml-pce builds on a part that DoubleML {getattr(doubleml, '__version__', '')} lacks ({error}). Upgrade "
        "doubleml-pce, or install a release that it was tested with: pip install 'doubleml>=0.11.2,<=0.11.4'."
    ) from error

__all__ = [
    "DMLOptunaResult",
    "Framework",
    "LazyCore",
    "StudentFramework",
    "aggregate",
    "check_benchmarks",
    "contour_plot",
    "create_study",
    "optuna_settings_for",
    "resolve_optuna_cv",
]


def sensitivity_text(params: dict[str, Any] | None, coef: Array | None, names: list[str] | None) -> str:
    """Lay out a sensitivity analysis as DoubleML does."""
    stand_in = SimpleNamespace(sensitivity_params=params, thetas=coef, treatment_names=names)
    return str(DoubleMLFramework.sensitivity_summary.fget(stand_in))


class LazyCore(Stored, DoubleMLCore):
    """A core whose scores, one column an estimate, are only built when somebody combines frameworks."""

    def __init__(self, all_thetas: Array, all_ses: Array, influence: Any) -> None:
        self.all_thetas = all_thetas
        self.all_ses = all_ses
        self.influence = influence
        self._n_obs = influence.n_units
        self._n_thetas, self._n_rep = all_thetas.shape
        self.var_scaling_factors = np.full(self._n_thetas, float(self._n_obs))

    @property
    def scaled_psi(self) -> Array:
        """Minus the influence values."""
        return self.influence.scaled_psi()


def _romano_wolf(statistics: Array, draws: Array) -> Array:
    """Return the step-down p-values, from draws of shape (draw, estimate)."""
    rising = np.argsort(np.abs(statistics))
    largest_so_far = np.maximum.accumulate(np.abs(draws[:, rising]), axis=1)
    exceeded = (largest_so_far >= np.abs(statistics[rising])).mean(axis=0)
    adjusted = np.empty(len(statistics))
    adjusted[rising[::-1]] = np.maximum.accumulate(exceeded[::-1])
    return adjusted


class Framework(Stored, DoubleMLFramework):
    """DoubleML's framework, with a bootstrap that is seeded and needs little memory."""

    @property
    def t_stats(self) -> Array:
        """The t statistics."""
        return t_ratio(self.thetas, self.ses)

    @property
    def all_t_stats(self) -> Array:
        """The t statistics of each repetition."""
        return t_ratio(self.all_thetas, self.all_ses)

    @property
    def all_pvals(self) -> Array:
        """The p-values of each repetition."""
        return 2 * norm.sf(np.abs(self.all_t_stats))

    def bootstrap(self, method: str = "normal", n_rep_boot: int = 500) -> "Framework":
        """Run the multiplier bootstrap."""
        _check_bootstrap(method, n_rep_boot)
        Limit.MULTIPLIER_DRAWS.require(n_rep_boot, "n_rep_boot")
        require_memory(n_rep_boot * self.all_thetas.size, f"{n_rep_boot:,} draws of each estimate", "Lower n_rep_boot.")
        draws = self.dml_core.influence.draw(method, n_rep_boot)
        draws /= np.where(self.all_ses > 0, self.all_ses, np.inf)
        self._boot_t_stat = draws
        self._boot_method = method
        self._n_rep_boot = n_rep_boot
        return self

    def joint_critical_values(self, level: float) -> Array:
        """Return, for each repetition, the bootstrap's quantile of the largest statistic."""
        return np.quantile(np.abs(self._boot_t_stat).max(axis=1), level, axis=0)

    def p_adjust(self, method: str = "romano-wolf") -> tuple[pd.DataFrame, Array]:
        """Adjust the p-values as DoubleML does, but in a time that is linear in the number of estimates."""
        is_tested = ~np.isnan(self.thetas)
        if not is_tested.all():
            return self._p_adjust_among(is_tested, method)
        if str(method).lower() not in ("rw", "romano-wolf") or self._boot_t_stat is None:
            return super().p_adjust(method)
        by_repetition = zip(self.all_t_stats.T, self._boot_t_stat.transpose(2, 0, 1), strict=True)
        adjusted = np.column_stack([_romano_wolf(statistics, draws) for statistics, draws in by_repetition])
        return pd.DataFrame({"thetas": self.thetas, "pval": np.median(adjusted, axis=1)}), adjusted

    def _p_adjust_among(self, is_tested: Array, method: str) -> tuple[pd.DataFrame, Array]:
        """Adjust the marked estimates for each other alone. The others get NaN."""
        adjusted = np.full(self.all_thetas.shape, np.nan)
        if is_tested.any():
            tested = Framework(LazyCore(self.all_thetas[is_tested], self.all_ses[is_tested], self.dml_core.influence))
            tested._boot_t_stat = None if self._boot_t_stat is None else self._boot_t_stat[:, is_tested]
            _, adjusted[is_tested] = tested.p_adjust(method)
        return pd.DataFrame({"thetas": self.thetas, "pval": np.median(adjusted, axis=1)}), adjusted

    def with_statistics(self, statistics: Array) -> "Framework":
        """Return a framework that tests the given normal statistics, with this one's bootstrap. NaN is no test."""
        core = LazyCore(np.minimum(statistics, 40), np.ones_like(statistics), self.dml_core.influence)
        other = Framework(core, self.treatment_names)
        other._boot_t_stat = self._boot_t_stat
        return other

    def sensitivity_analysis(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: a confounder moves both parts of a ratio, which a framework does not hold."""
        raise NotImplementedError("Call sensitivity_analysis() and sensitivity_plot() on the model instead.")

    sensitivity_plot = sensitivity_analysis

    def __mul__(self, other: float) -> DoubleMLFramework:
        """Scale the estimates. Unlike DoubleML's, a negative multiple keeps a positive standard error."""
        return _with_positive_errors(super().__mul__(other))


def _with_positive_errors(multiple: DoubleMLFramework) -> DoubleMLFramework:
    core = multiple.dml_core
    core.all_ses = np.abs(core.all_ses)
    return DoubleMLFramework(core)


class StudentFramework(Stored, DoubleMLFramework):
    """A sum or a multiple of frameworks, which keeps their t quantiles."""

    df: Array

    @classmethod
    def of(cls, combined: DoubleMLFramework, *parts: DoubleMLFramework) -> DoubleMLFramework:
        """Give a combination the fewest degrees of freedom that any of its parts has."""
        df = np.min([getattr(part, "df", np.full(combined.n_thetas, np.inf)) for part in parts], axis=0)
        if np.isinf(df).all():
            return combined
        framework = cls(combined.dml_core)
        framework.df = df
        return framework

    @property
    def all_pvals(self) -> Array:
        """The p-values of each repetition."""
        return 2 * t.sf(np.abs(self.all_t_stats), self.df[:, None])

    def confint(self, joint: bool = False, level: float = 0.95) -> pd.DataFrame:
        """Return DoubleML's intervals, with each normal quantile replaced by that of the t distribution."""
        table = super().confint(joint, level)
        critical = np.full(self.n_rep, norm.ppf((1 + level) / 2))
        if joint:
            critical = np.quantile(np.abs(self.boot_t_stat).max(axis=1), level, axis=0)
        reach = t.isf(norm.sf(critical), self.df[:, None]) * self.all_ses
        ends = np.median([self.all_thetas - reach, self.all_thetas + reach], axis=2)
        return pd.DataFrame(ends.T, index=table.index, columns=table.columns)

    def __add__(self, other: DoubleMLFramework) -> DoubleMLFramework:
        return self.of(super().__add__(other), self, other)

    def __sub__(self, other: DoubleMLFramework) -> DoubleMLFramework:
        return self.of(super().__sub__(other), self, other)

    def __mul__(self, other: float) -> DoubleMLFramework:
        return self.of(_with_positive_errors(super().__mul__(other)), self)
