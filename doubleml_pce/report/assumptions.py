"""Say in plain words what a fit assumes."""

from doubleml_pce.inference.fit import Fit
from doubleml_pce.scores.strata import Monotonicity


def assumption_lines(fit: Fit) -> list[str]:
    """Return one or two sentences for each assumption."""
    names, score = fit.sample.names, fit.score
    given = "Among people with the same covariates, " if fit.sample.x.shape[1] or fit.plan.external else ""
    if fit.plan.assignment[0].known is None:
        lines = [f"{given}{names.z} is as good as randomly assigned, and every arm can occur."]
    else:
        lines = [f"{names.z} was assigned at random, with the probabilities stated above."]
    if isinstance(model := score.strata_model, Monotonicity):
        lines.append(f"Treatment {'lowers' if model.step > 0 else 'raises'} {names.s} for nobody (monotonicity).")
        if fit.design.ordered:
            lines.append(
                f"Whether someone moves on from a middle level of {names.s} depends on where they started only as "
                f"theta says, in {model!r}; by default not at all. This does not matter if all controls share a level."
            )
    else:
        lines.append(f"Treatment may move {names.s} either way, as {model!r} describes.")
    shared = f"strata that are seen with the same {names.z} and {names.s}"
    shared = f"{given}{shared}" if given else shared[0].upper() + shared[1:]
    if score.outcome_model.departs():
        lines.append(f"{shared} differ in mean {names.y} as {score.outcome_model!r} describes.")
    else:
        lines.append(
            f"{shared} have the same mean {names.y} (principal ignorability). Randomization does not ensure it."
        )
    if fit.sample.has_gaps:
        shift = f", but for {score.response_model!r}" if score.response_model else ""
        lines.append(f"People with gaps are like those without, given the covariates and what came before{shift}.")
    if fit.design.grid is not None:
        lines.append(
            f"Being censored says nothing of when the event would come, given the covariates, {names.z} and {names.s}."
        )
    independent = (
        f"The clusters of {' and '.join(map(str, fit.sample.clusters))}" if fit.sample.clusters else "The rows"
    )
    return [*lines, f"{independent} are independent, and the learners come close to the true probabilities and means."]
