"""What an analysis is: a function of the record of a fit, with a declaration of what it needs and refuses.

An analysis returns its notes with its result, and never warns. ``Results.run`` audits it and gives the warnings.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from doubleml_pce.analyses.comparisons import across
from doubleml_pce.analyses.record import Fit
from doubleml_pce.core.errors import RefusalError
from doubleml_pce.scores.strata import Monotonicity

Result = TypeVar("Result")


class Trait(NamedTuple):
    """Something about a fit that an analysis can need or refuse: its design, its assumptions or its storage."""

    name: str
    #: How a message says that a fit has it.
    phrase: str
    columns: tuple[Hashable, ...] = ()


# Refusals that many analyses share, as the trait and the reason or remedy.
_DEFAULT_OUTCOME_MODEL = "It needs principal ignorability. Fit with the default outcome model."
ONLY_IGNORABILITY = {"exclusion_restriction": _DEFAULT_OUTCOME_MODEL, "outcome_model": _DEFAULT_OUTCOME_MODEL}
#: For an analysis of the outcome's whole distribution.
ONLY_EQUAL_DISTRIBUTIONS = {
    "outcome_model": "That is a model for the mean, not for the distribution. Fit with the default outcome model, or "
    "with ExclusionRestriction and direct effects of 0 or None."
}
ONLY_STRONG_INSTRUMENT = {
    "weak_instrument": "No interval for it would keep its level. Report the effect itself, with robust_confset()."
}
ONLY_MONOTONICITY = {"strata_model": "It needs monotonicity. Fit with the default strata model."}
ONLY_RESPONDENTS = {
    "nonresponse_shift": "That says how the mean changes, not the distribution. Fit without it, and apply it to the "
    "effects with under()."
}
ONLY_DEFAULT_ASSUMPTIONS = ONLY_IGNORABILITY | ONLY_MONOTONICITY
#: For an analysis that weights the observed outcomes to be distributed as in each stratum.
ONLY_PLAIN_OUTCOME = ONLY_RESPONDENTS | ONLY_EQUAL_DISTRIBUTIONS
ONLY_UNCENSORED = {"censoring": "It needs each row's outcome. Use survival() or incidence()."}
ONLY_DISCRETE_S = {"s_continuous": "Cut S into bands, and list them in s_levels."}
ONLY_BINARY_S = {"levels": "Recode S to two levels.", "s_continuous": "Recode S to two levels."}
ONLY_S_IN_BOTH_ARMS = {
    "s_arm": "It is about how treatment changes S. If S could only be 0 under control, fit without s_arm."
}
ONLY_ONE_VISIT = {"visits": "It does not allow for dropout that depends on earlier visits."}
ONLY_IN_MEMORY = {"dask": "It needs them in memory. Fit on a part of the rows that is small enough to collect."}


def refusal_of(subject: str, trait: Trait, reason: str) -> RefusalError:
    """Return the error for something that a trait of the fit rules out."""
    return RefusalError(f"{subject} is not available {trait.phrase}. {reason}", f"not_with_{trait.name}", trait.columns)


@dataclass(frozen=True)
class Auditing:
    """How an analysis is compared with its result under the stacks with ``"auto"``."""

    #: The roles whose learners it fits anew.
    refits: tuple[str, ...] = ()
    #: The name of its argument that takes a further learner.
    learner: str | None = None
    #: Given its result, returns the arguments that ask the stacks the same, where a default depends on the fit.
    same_question: Callable[[Any], dict[str, Any]] | None = None
    #: Given its result, returns the arguments for a cheap part of it, which is audited first.
    probe: Callable[[Any], dict[str, Any]] | None = None


@dataclass(frozen=True, eq=False)
class Analysis(Generic[Result]):
    """One question that can be asked of a fit. Calling it refuses, or answers for every comparison."""

    compute: Callable[..., Result]
    #: The method that users call.
    name: str
    #: By trait, what a message says of the analysis if a fit lacks it.
    needs: Mapping[str, str] = field(default_factory=dict)
    #: By trait, the reason or the remedy that a message gives if a fit has it.
    refuses: Mapping[str, str] = field(default_factory=dict)
    #: Whether ``compute`` sees one treatment and the control at a time, or else the whole study.
    by_comparison: bool = True
    auditing: Auditing | None = None

    def refusal(self, fit: Fit) -> RefusalError | None:
        """Return the reason why the fit does not allow the analysis, if there is one."""
        traits = traits_of(fit) if self.needs or self.refuses else {}
        for name, purpose in self.needs.items():
            if name not in traits:
                return RefusalError(f"{self.name}() {purpose}", f"needs_{name}")
        for name, reason in self.refuses.items():
            if trait := traits.get(name):
                return refusal_of(f"{self.name}()", trait, reason)
        return None

    def require(self, fit: Fit) -> None:
        """Refuse a fit that does not allow the analysis."""
        if refusal := self.refusal(fit):
            raise refusal

    def __call__(self, fit: Fit, *args: Any, **arguments: Any) -> Result:
        self.require(fit)
        compute = self.compute
        for feature in fit.design.features:
            compute = feature.versions().get(self.name, compute)
        with_arguments = partial(compute, **arguments)
        return across(fit, with_arguments, *args) if self.by_comparison else with_arguments(fit, *args)


#: Every analysis. The manual's list of refusals is checked against it.
ANALYSES: list[Analysis[Any]] = []


def analysis(name: str | None = None, **declared: Any) -> Callable[[Callable[..., Result]], Analysis[Result]]:
    """Declare a function of the record of a fit as an analysis. The keywords are the fields of :class:`Analysis`."""

    def declare(compute: Callable[..., Result]) -> Analysis[Result]:
        ANALYSES.append(Analysis(compute, name or compute.__name__, **declared))
        return ANALYSES[-1]

    return declare


def traits_of(fit: Fit) -> dict[str, Trait]:
    """Return the traits of a fit by name: those that its features declare, and those that any design can have."""
    sample = fit.sample
    score = fit.score
    shift = score.response_model
    possible = [
        (sample.names.n_arms > 2, Trait("arms", "with more than two arms", (sample.names.z,))),
        (bool(sample.clusters), Trait("clusters", "with clusters", tuple(sample.clusters))),
        (sample.weights is not None, Trait("weights", "with weights")),
        (fit.balancer is not None, Trait("balance_ipw", "with balance_ipw")),
        (sample.storage.is_remote, Trait("dask", "for covariates that stay on their Dask cluster")),
        (_moves_means(fit), Trait("outcome_model", f"under {score.outcome_model!r}")),
        (bool(score.direct_effects), Trait("exclusion_restriction", f"under {score.outcome_model!r}")),
        (not isinstance(score.strata_model, Monotonicity), Trait("strata_model", f"under {score.strata_model!r}")),
        (shift is not None and shift.departs(), Trait("nonresponse_shift", f"under {shift!r}")),
    ]
    traits = [trait for applies, trait in possible if applies]
    for feature in fit.design.features:
        traits += feature.traits(fit)
    return {trait.name: trait for trait in traits}


def _moves_means(fit: Fit) -> bool:
    """Say whether the outcome model states a difference in means, and so leaves the distributions open."""
    if not fit.score.direct_effects:
        return fit.score.outcome_model.departs()
    return any(np.any(effect) for part in fit.comparisons.values() for effect in part.direct_effects.values())
