"""A paragraph on methods that can be pasted into a paper, with its references."""

from collections.abc import Iterator

from sklearn.base import BaseEstimator

from doubleml_pce._version import __version__
from doubleml_pce.analyses.audit.removal import LEFTOVER
from doubleml_pce.core.text import count
from doubleml_pce.learners.adapters.sklearn_api import built_in_name, members
from doubleml_pce.report.assumptions import assumptions
from doubleml_pce.report.blocks import Block, Items
from doubleml_pce.report.subject import Subject
from doubleml_pce.report.words import listed

#: Each reference, by the words with which the text cites it.
_REFERENCES = {
    "Bach et al., 2022": "Bach, P., Chernozhukov, V., Kurz, M. S. and Spindler, M. (2022). DoubleML: an "
    "object-oriented implementation of double machine learning in Python. Journal of Machine Learning Research "
    "23(53), 1-6.",
    "Bang and Robins, 2005": "Bang, H. and Robins, J. M. (2005). Doubly robust estimation in missing data and causal "
    "inference models. Biometrics 61, 962-973.",
    "Chernozhukov et al., 2018": "Chernozhukov, V., Chetverikov, D., Demirer, M., Duflo, E., Hansen, C., Newey, W. "
    "and Robins, J. (2018). Double/debiased machine learning for treatment and structural parameters. The "
    "Econometrics Journal 21, C1-C68.",
    "Fieller, 1954": "Fieller, E. C. (1954). Some problems in interval estimation. Journal of the Royal Statistical "
    "Society B 16, 175-185.",
    "Frangakis and Rubin, 2002": "Frangakis, C. E. and Rubin, D. B. (2002). Principal stratification in causal "
    "inference. Biometrics 58, 21-29.",
    "Jiang, Yang and Ding (2022)": "Jiang, Z., Yang, S. and Ding, P. (2022). Multiply robust estimation of causal "
    "effects under principal ignorability. Journal of the Royal Statistical Society B 84, 1423-1445.",
    "Korn and Graubard (1998)": "Korn, E. L. and Graubard, B. I. (1998). Confidence intervals for proportions with "
    "small expected number of positive counts estimated from survey data. Survey Methodology 24, 193-201.",
    "Lu, Jiang and Ding (2023)": "Lu, S., Jiang, Z. and Ding, P. (2023). Principal stratification with continuous "
    "post-treatment variables: nonparametric identification and semiparametric estimation. arXiv:2309.12425.",
}
_BUILT_IN = {
    "auto": "an undersmoothed combination of penalised additive models, gradient boosting and kernel regression",
    "glm": "generalised linear models",
    "gam": "penalised additive models",
    "boosting": "gradient boosting",
}
_MODELLED = {"ml_m": "the assignment", "ml_r": "the intermediate variable", "ml_g": "the outcome"}


def methods(subject: Subject) -> list[Block]:
    """Return the paragraph, and the references that it cites."""
    paragraph = " ".join([*_question(subject), *_models(subject), *_inference(subject)])
    return [paragraph, Items([reference for citation, reference in _REFERENCES.items() if citation in paragraph])]


def _question(subject: Subject) -> Iterator[str]:
    fit = subject.fit
    words = subject.words
    yield (
        f"We estimated the effect of {words.z} on {fit.design.outcome.describe(words.y)} within the principal strata "
        f"defined by {words.s} (Frangakis and Rubin, 2002), from {count(fit.origin.rows, 'observation')}."
    )
    yield from filter(None, (restriction.methods for restriction in subject.restrictions))
    # A clause reads best after the nouns.
    names = sorted((assumed.name for assumed in assumptions(fit, words)), key=lambda name: name.startswith("that "))
    yield f"We assumed {listed(names)}."
    yield f"We used {fit.design.wording().estimator(fit)}."


def _models(subject: Subject) -> Iterator[str]:
    fit = subject.fit
    plan = fit.plan
    modelled: dict[str, list[str]] = {}
    for key, nuisance in plan.table.items():
        if key in plan.external or nuisance.learner is not None:
            learner = "predictions made elsewhere" if key in plan.external else _described(nuisance.learner)
            modelled.setdefault(learner, []).append(_MODELLED.get(nuisance.role, "the loss to follow-up"))
    n_covariates = fit.sample.x.shape[1]
    if n_covariates or plan.external:
        clauses = [f"{listed(list(dict.fromkeys(targets)))} by {learner}" for learner, targets in modelled.items()]
        yield f"Given {count(n_covariates, 'covariate')}, we modelled {'; '.join(clauses)}."
    else:
        yield "We did not adjust for covariates."
    if subject.is_cross_fitted:
        repeated = f", and we report medians over {fit.n_rep} sample splits" if fit.n_rep > 1 else ""
        yield f"The models were cross-fitted in {len(plan.splits[0])} folds (Chernozhukov et al., 2018){repeated}."
    else:
        yield "The models were fitted to the whole sample."
    if subject.has_warning(LEFTOVER):
        yield "A bias that the models' residuals showed was removed by regressing them on the covariates."
    threshold = plan.config.clipping_threshold
    if plan.has_fixed_threshold:
        yield f"Fitted probabilities were clipped to lie between {threshold:g} and {1 - threshold:g}."
    else:
        yield f"Fitted probabilities were clipped at {threshold:g}, or at a lower threshold where events were rare."
    if fit.balancer is not None:
        yield "Each arm's weights were tilted to balance the covariate means."
    elif fit.normalize_ipw:
        yield "Each arm's weights were normalised."


def _described(learner: BaseEstimator) -> str:
    names = [_BUILT_IN.get(built_in_name(member) or "", type(member).__name__) for member in members(learner)]
    return names[0] if len(names) == 1 else f"a stack of {listed(names)}"


def _inference(subject: Subject) -> Iterator[str]:
    sample = subject.fit.sample
    weights = subject.fit.design.sampling_weights(sample)
    if weights is not None and weights.min() < weights.max():
        yield "All estimates use the sampling weights."
    clusters = [
        f"{subject.words.variable(name)} ({count(n, 'cluster')})" for name, n in sample.cluster_counts().items()
    ]
    clustered = f", and are clustered by {listed(clusters)}" if clusters else ""
    if sample.survey is not None:
        clustered = f", and allow for the survey's design: {sample.survey_words(subject.words.variable)}"
    yield f"Standard errors come from the influence function{clustered}."
    effects = subject.effects
    if effects._rule.usual.replaced(effects._normal()).any():
        yield "Where events were few, intervals were built from those of Korn and Graubard (1998)."
    if effects._rule.widened(effects._normal()).any():
        yield "For strata whose share was uncertain, we inverted a test of the score (Fieller, 1954)."
    yield f"We used doubleml-pce {__version__}, a plugin for DoubleML (Bach et al., 2022)."
