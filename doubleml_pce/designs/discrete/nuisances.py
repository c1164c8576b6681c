"""Which models of a discrete S are learned."""

from sklearn.base import BaseEstimator

from doubleml_pce.crossfit.nuisances.principal_score import PrincipalScore
from doubleml_pce.designs.base import Design


def principal_scores(design: Design, learner: BaseEstimator) -> list[PrincipalScore]:
    """Return one nuisance for each arm and each level of S above the lowest."""
    scores = []
    for z in design.arms:
        for s in range(1, design.names.n_levels):
            scores.append(_principal_score(design, z, s, learner))
    return scores


def _principal_score(design: Design, z: int, s: int, learner: BaseEstimator) -> PrincipalScore:
    """Return a nuisance that is known if all or none reach the level, and a plain frequency if nearly so."""
    n_stopping = design.counts[z, s - 1]
    n_reaching = sum(design.counts[z, higher] for higher in range(s, design.names.n_levels))
    named_level = s if design.names.n_levels > 2 else None
    if not n_stopping or not n_reaching:
        return PrincipalScore(z, named_level, known=float(n_reaching > 0))
    if design.is_thin(z, min(n_stopping, n_reaching)):
        return PrincipalScore(z, named_level, learner=None)
    return PrincipalScore(z, named_level, learner)
