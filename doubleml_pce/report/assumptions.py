"""Say what a fit assumes: in plain words, and by the names that a paper uses."""

from itertools import chain

import numpy as np

from doubleml_pce.analyses.record import Fit
from doubleml_pce.report.topics import Assumed
from doubleml_pce.report.words import Words, capitalised, listed
from doubleml_pce.scores.assumption import NumberOrRows


def assumptions(fit: Fit, words: Words) -> list[Assumed]:
    """Return the assumptions that identify the effects."""
    design = fit.design
    of_strata = design.wording().assumed(fit, words) if design.needs_strata_model else []
    of_features = chain.from_iterable(feature.assumptions(fit, words) for feature in design.features)
    of_outcomes = _direct_effects(fit, words) if fit.score.direct_effects else [_outcomes(fit, words)]
    return [_assignment(fit, words), *of_strata, *of_outcomes, *of_features]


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


def _direct_effects(fit: Fit, words: Words) -> list[Assumed]:
    """State the exclusion restriction, and principal ignorability for a stratum that it leaves out."""
    model = fit.score.outcome_model
    present = set(chain.from_iterable(comparison.present for comparison in fit.comparisons.values()))
    stated = []
    ignorable = []
    for stratum, effect in model.parameters.items():
        if stratum in present and effect is None:
            ignorable.append(words.group(stratum))
        elif stratum in present:
            stated.append(f"{_size_of(effect)} for {words.group(stratum)}")
    assumed = []
    if stated:
        name = "the exclusion restriction"
        if model.unshifted() is not model or ignorable:
            name += f", in the form {model!r}"
        sentence = f"Treatment has {listed(stated)}, whose {words.s} it does not change (the exclusion restriction)."
        assumed.append(Assumed(name, f"{sentence} Randomization does not ensure it."))
    for group in ignorable:
        sentence = (
            f"{given_covariates(fit)}{group} have the same mean of {words.y} as the others who are seen with the same "
            f"values of {words.z} and {words.s} (principal ignorability)."
        )
        name = f"principal ignorability for {group}"
        assumed.append(Assumed(name, sentence, not_varied=name))
    return assumed


def _size_of(effect: NumberOrRows) -> str:
    if np.ndim(effect):
        return "an effect that was given for each row"
    return f"an effect of {effect:g}" if effect else "no effect"


def _independence(fit: Fit, words: Words) -> str:
    units = "The rows"
    if fit.sample.clusters:
        units = f"The clusters of {listed(list(map(words.variable, fit.sample.clusters)))}"
    if fit.sample.survey is not None:
        units = "The survey's primary units"
    return f"{units} are independent, and the learners come close to the true probabilities and means."
