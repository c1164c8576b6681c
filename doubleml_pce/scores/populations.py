"""The score for a population that is defined by the probability of treatment, such as the treated."""

from dataclasses import dataclass

import numpy as np

from doubleml_pce.core.types import Array
from doubleml_pce.scores.residuals import Residuals
from doubleml_pce.scores.score import PCEScore, StratumScore

#: The names of the populations, and how a title describes them.
POPULATIONS = {"treated": "among the treated", "controls": "among the controls", "overlap": "in the overlap population"}


class PopulationScore(PCEScore):
    """A score whose plug-in part is weighted by k, and whose correction by h. The mean of k given X is h."""

    def __init__(self, score: PCEScore, population: str, propensity_is_known: bool) -> None:
        super().__init__(*score.models)
        self._population = population
        self._propensity_is_known = propensity_is_known

    def tilt(self, residuals: Residuals) -> Array:
        """Return h, the population's density over that of everyone, up to a constant."""
        control, treated = residuals.pi
        if self._population == "overlap":
            return control * treated / (control + treated)
        return treated if self._population == "treated" else control

    def everyone(self, residuals: Residuals) -> Array:
        """Return k: h, plus the term for a learned propensity."""
        if self._propensity_is_known:
            return self.tilt(residuals)
        is_control, is_treated = (1.0 * (residuals.z == z) for z in residuals.layout.arms)
        if self._population == "overlap":
            control, treated = residuals.pi
            return (control**2 * is_treated + treated**2 * is_control) / (control + treated) ** 2
        return is_treated if self._population == "treated" else is_control

    def of(self, residuals: Residuals, stratum: str) -> "TiltedScore":
        """Return one stratum's parts of the score in the population."""
        whole = super().of(residuals, stratum)
        plug_in = super().of(residuals.unobserved(), stratum)
        h = self.tilt(residuals)
        k = self.everyone(residuals)
        delta = _tilted(whole.delta, plug_in.delta, h, k)
        return TiltedScore(self, whole.residuals, stratum, h * whole.e, delta, whole, plug_in, h, k)


@dataclass(frozen=True, eq=False)
class TiltedScore(StratumScore):
    """One stratum's parts of the score in a population, from those for everyone."""

    whole: StratumScore
    plug_in: StratumScore
    h: Array
    k: Array

    def phi(self, arm: int) -> Array:
        return _tilted(self.whole.phi(arm), self.plug_in.phi(arm), self.h, self.k)

    def outcome_weights(self, arm: int) -> Array:
        return self.h * self.whole.outcome_weights(arm)


def _tilted(whole: Array, plug_in: Array, h: Array, k: Array) -> Array:
    return np.asarray(k * plug_in + h * (whole - plug_in))
