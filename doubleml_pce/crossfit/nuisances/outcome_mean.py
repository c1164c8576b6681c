"""The mean of the outcome in a cell."""

from dataclasses import dataclass

from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.data.sample import Sample
from doubleml_pce.learners.adapters.sklearn_api import classifies


@dataclass(frozen=True, eq=False)
class OutcomeMean(Nuisance):
    """E[Y | Z = z, S = s, X], learned from the rows of the cell whose outcome is seen."""

    role = "ml_g"
    is_outcome = True
    is_shared = True

    @property
    def is_probability(self) -> bool:
        return classifies(self.learner)

    def rows(self, sample: Sample) -> Array:
        return sample.rows(self.z, self.s) & sample.seen

    def target(self, sample: Sample) -> Array:
        return sample.y

    def subject(self, sample: Sample) -> str:
        return str(sample.names.y)
