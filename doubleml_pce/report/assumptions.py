"""Say what a fit assumes: in plain words, and by the names that a paper uses."""

from itertools import chain

from doubleml_pce.analyses.record import Fit
from doubleml_pce.report.topics import Assumed
from doubleml_pce.report.words import Words, capitalised, listed


def assumptions(fit: Fit, words: Words) -> list[Assumed]:
    """Return the assumptions that identify the effects."""
    design = fit.design
    of_strata = design.wording().assumed(fit, words) if design.needs_strata_model else []
    of_features = chain.from_iterable(feature.assumptions(fit, words) for feature in design.features)
    return [_assignment(fit, words), *of_strata, _outcomes(fit, words), *of_features]


def assumption_lines(fit: Fit, words: Words) -> list[str]:
    """Return one or two sentences for each assumption."""
    sentences = [assumed.sentence for assumed in assumptions(fit, words)]
    return list(map(capitalised, [*sentences, _independence(fit, words)]))


def given_covariates(fit: Fit) -> str:
    """Begin a sentence about what holds given the covariates, if there are any."""
    if fit.sample.x.shape[1] or fit.plan.external:
        return "among people with the same covariates, "
    return ""


def _assignment(fit: Fit, words: Words) -> Assumed:
    if fit.plan.assignment[0].known is None:
        sentence = f"{given_covariates(fit)}the value of {words.z} is as good as random, and every arm can occur."
        return Assumed("ignorable assignment given the covariates", sentence)
    return Assumed("random assignment", f"Chance decided each person's value of {words.z}, with known probabilities.")


def _outcomes(fit: Fit, words: Words) -> Assumed:
    model = fit.score.outcome_model
    subject = f"{given_covariates(fit)}strata that are seen with the same values of {words.z} and {words.s}"
    if model.departs():
        sentence = f"{subject} differ in the mean of {words.y} as {model!r} describes."
        return Assumed(f"the model {model!r} for the outcome", sentence)
    sentence = f"{subject} have the same mean of {words.y} (principal ignorability). Randomization does not ensure it."
    return Assumed("principal ignorability", sentence)


def _independence(fit: Fit, words: Words) -> str:
    units = "The rows"
    if fit.sample.clusters:
        units = f"The clusters of {listed(list(map(words.variable, fit.sample.clusters)))}"
    if fit.sample.survey is not None:
        units = "The survey's primary units"
    return f"{units} are independent, and the learners come close to the true probabilities and means."
