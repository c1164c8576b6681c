"""Say in plain words what a fit assumes."""

from doubleml_pce.inference.fit import Fit
from doubleml_pce.scores.strata import Monotonicity


def assumption_lines(fit: Fit) -> list[str]:
    """Return one or two sentences for each assumption."""
    lines = [_assignment(fit), *_strata(fit), _outcomes(fit)]
    if fit.sample.has_gaps:
        shift = f", but for {fit.score.response_model!r}" if fit.score.response_model else ""
        lines.append(f"People with gaps are like those without, given the covariates and what came before{shift}.")
    lines += fit.design.outcome.assumptions(fit.sample.names)
    lines.append(_independence(fit))
    return lines


def _given_covariates(fit: Fit) -> str:
    if fit.sample.x.shape[1] or fit.plan.external:
        return "Among people with the same covariates, "
    return ""


def _assignment(fit: Fit) -> str:
    treatment = fit.sample.names.z
    if fit.plan.assignment[0].known is None:
        return f"{_given_covariates(fit)}{treatment} is as good as randomly assigned, and every arm can occur."
    return f"{treatment} was assigned at random, with the probabilities stated above."


def _strata(fit: Fit) -> list[str]:
    names = fit.sample.names
    model = fit.score.strata_model
    if not fit.design.needs_strata_model:
        return []
    if not isinstance(model, Monotonicity):
        return [f"Treatment may move {names.s} either way, as {model!r} describes."]
    verb = "lowers" if model.step > 0 else "raises"
    lines = [f"Treatment {verb} {names.s} for nobody (monotonicity)."]
    if fit.design.ordered:
        lines.append(
            f"Whether someone moves on from a middle level of {names.s} depends on where they started only as "
            f"theta says, in {model!r}; by default not at all. This does not matter if all controls share a level."
        )
    return lines


def _outcomes(fit: Fit) -> str:
    names = fit.sample.names
    model = fit.score.outcome_model
    given = _given_covariates(fit)
    opening = f"{given}strata" if given else "Strata"
    subject = f"{opening} that are seen with the same {names.z} and {names.s}"
    if model.departs():
        return f"{subject} differ in mean {names.y} as {model!r} describes."
    return f"{subject} have the same mean {names.y} (principal ignorability). Randomization does not ensure it."


def _independence(fit: Fit) -> str:
    units = "The rows"
    if fit.sample.clusters:
        units = f"The clusters of {' and '.join(map(str, fit.sample.clusters))}"
    return f"{units} are independent, and the learners come close to the true probabilities and means."
