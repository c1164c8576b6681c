"""Say what a fit assumes: in plain words, and by the names that a paper uses."""

from doubleml_pce.analyses.record import Fit
from doubleml_pce.designs.continuous.copula import StrataCorrelation
from doubleml_pce.report.words import Words, capitalised, listed
from doubleml_pce.scores.strata import Monotonicity


def assumption_lines(fit: Fit, words: Words) -> list[str]:
    """Return one or two sentences for each assumption."""
    lines = [_assignment(fit, words), *_strata(fit, words), _outcomes(fit, words)]
    if fit.sample.is_incomplete:
        shift = f", but for {fit.score.response_model!r}" if fit.score.response_model else ""
        lines.append(f"People with missing data are like the others, given the covariates and what came before{shift}.")
    if fit.design.outcome.is_censored:
        lines.append(
            f"Being censored says nothing of when the event would come, given the covariates, {words.z} and {words.s}."
        )
    if fit.sample.names.landmark is not None:
        lines.append("Treatment does not change who reaches the landmark.")
    lines.append(_independence(fit, words))
    return list(map(capitalised, lines))


def assumption_names(fit: Fit) -> list[str]:
    """Return the assumptions as they stand after "We assumed"."""
    is_randomized = fit.plan.assignment[0].known is not None
    names = ["random assignment" if is_randomized else "ignorable assignment given the covariates"]
    model = fit.score.strata_model
    if isinstance(model, StrataCorrelation) and fit.design.needs_strata_model:
        names.append(f"a Gaussian copula with correlation {model.rho:g} for the two potential intermediate values")
    elif _assumes_strata_model(fit):
        names.append("monotonicity" if isinstance(model, Monotonicity) else f"the model {model!r} for the strata")
        if fit.design.ordered and isinstance(model, Monotonicity):
            names.append("a fixed odds ratio for moving on from each intermediate level")
    outcome_model = fit.score.outcome_model
    names.append(
        f"the model {outcome_model!r} for the outcome" if outcome_model.departs() else "principal ignorability"
    )
    if fit.sample.is_incomplete:
        shift = fit.score.response_model
        names.append(f"the model {shift!r} for missing data" if shift else "that data are missing at random")
    if fit.design.outcome.is_censored:
        names.append("independent censoring")
    if fit.sample.names.landmark is not None:
        names.append("no effect of treatment on reaching the landmark")
    return names


def _assumes_strata_model(fit: Fit) -> bool:
    return fit.design.needs_strata_model and fit.sample.names.s_arm is None


def _given_covariates(fit: Fit) -> str:
    if fit.sample.x.shape[1] or fit.plan.external:
        return "among people with the same covariates, "
    return ""


def _assignment(fit: Fit, words: Words) -> str:
    if fit.plan.assignment[0].known is None:
        return f"{_given_covariates(fit)}the value of {words.z} is as good as random, and every arm can occur."
    return f"Chance decided each person's value of {words.z}, with known probabilities."


def _strata(fit: Fit, words: Words) -> list[str]:
    model = fit.score.strata_model
    if not _assumes_strata_model(fit):
        return []
    if isinstance(model, StrataCorrelation):
        return [
            f"{_given_covariates(fit)}a person's values of {words.s} under treatment and under control have a "
            f"Gaussian copula with the correlation {model.rho:g}."
        ]
    if not isinstance(model, Monotonicity):
        return [f"Treatment may move the value of {words.s} either way, as {model!r} describes."]
    direction = "lower" if model.step > 0 else "higher"
    lines = [f"Nobody's value of {words.s} is {direction} under treatment than under control (monotonicity)."]
    if fit.design.ordered:
        lines.append(
            f"Whether someone moves on from a middle level of {words.s} depends on where they started only as "
            f"theta says, in {model!r}; by default not at all. This does not matter if all controls share a level."
        )
    return lines


def _outcomes(fit: Fit, words: Words) -> str:
    model = fit.score.outcome_model
    subject = f"{_given_covariates(fit)}strata that are seen with the same values of {words.z} and {words.s}"
    if model.departs():
        return f"{subject} differ in the mean of {words.y} as {model!r} describes."
    return f"{subject} have the same mean of {words.y} (principal ignorability). Randomization does not ensure it."


def _independence(fit: Fit, words: Words) -> str:
    units = "The rows"
    if fit.sample.clusters:
        units = f"The clusters of {listed(list(map(words.variable, fit.sample.clusters)))}"
    return f"{units} are independent, and the learners come close to the true probabilities and means."
