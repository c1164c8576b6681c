"""The nuisances of attrition: the probability that S is seen in an arm, and that the outcome is then seen in a cell."""

from dataclasses import dataclass

from sklearn.base import BaseEstimator

from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.data.sample import Sample


@dataclass(frozen=True, eq=False)
class ResponseProbability(Nuisance):
    """For an arm, the probability that S is seen. For a cell, the probability that the outcome is."""

    role = "ml_c"
    is_response = True
    is_shared = True
    may_be_constant = True
    remedy_if_rare = "Leave such people out of every arm, so that the effects are about those who can be seen."

    def rows(self, sample: Sample) -> Array:
        return sample.rows(self.z, self.s)

    def target(self, sample: Sample) -> Array:
        if self.s is None:
            return sample.s >= 0
        return sample.seen

    def subject(self, sample: Sample) -> str:
        column = sample.names.s if self.s is None else sample.names.y
        return f"seeing {column}"


def response_probability(sample: Sample, learner: BaseEstimator, z: int, s: int | None = None) -> ResponseProbability:
    """Return the nuisance for an arm or a cell. If nothing is missing there, the probability is known to be 1."""
    learned = ResponseProbability(z, s, learner)
    if learned.target(sample)[learned.rows(sample)].all():
        return ResponseProbability(z, s, known=1.0)
    return learned
