"""The distribution of the intermediate variable in an arm."""

from dataclasses import dataclass

from sklearn.base import BaseEstimator

from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.base import Design


@dataclass(frozen=True, eq=False)
class PrincipalScore(Nuisance):
    """The continuation probability P(S >= s | S >= s - 1, Z = z, X).

    If S has two levels, ``s`` is left out, and this is P(S = 1 | Z = z, X).
    """

    role = "ml_r"
    is_shared = True

    @property
    def _level_reached(self) -> int:
        return self.s or 1

    @property
    def subsample(self) -> tuple[int, ...]:
        # Here ``s`` names the target. The rows come from the whole arm.
        return self.levels[:1]

    def rows(self, sample: Sample) -> Array:
        return sample.rows(self.z) & (sample.s >= self._level_reached - 1)

    def target(self, sample: Sample) -> Array:
        return sample.s >= self._level_reached

    def subject(self, sample: Sample) -> str:
        if self.s is None:
            return str(sample.names.s)
        return sample.names.at_least(self.s)

    def where(self, sample: Sample) -> str:
        phrase = f" where {sample.names.cell(*self.subsample)}"
        if self._level_reached > 1:
            phrase += f", {sample.names.at_least(self._level_reached - 1)}"
        return phrase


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
    named_level = s if design.ordered else None
    if not n_stopping or not n_reaching:
        return PrincipalScore(z, named_level, known=float(n_reaching > 0))
    if design.is_thin(z, min(n_stopping, n_reaching)):
        return PrincipalScore(z, named_level, learner=None)
    return PrincipalScore(z, named_level, learner)
