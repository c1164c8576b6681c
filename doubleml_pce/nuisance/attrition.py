"""The nuisances of attrition: the chance that S is seen in an arm, and that the outcome then is in a cell."""

from dataclasses import dataclass
from typing import Any, ClassVar

from doubleml_pce._types import Array
from doubleml_pce.data.sample import Sample
from doubleml_pce.nuisance.base import Nuisance


@dataclass(frozen=True, eq=False)
class Response(Nuisance):
    """For an arm, whether S is seen. For a cell, whether the outcome is."""

    may_be_constant: ClassVar[bool] = True

    def rows(self, sample: Sample) -> Array:
        return sample.rows(self.z, self.s)

    def target(self, sample: Sample) -> Array:
        return sample.s >= 0 if self.s is None else sample.seen

    def subject(self, sample: Sample) -> str:
        return f"seeing {sample.names.s if self.s is None else sample.names.y}"


def response(sample: Sample, learner: Any, *levels: int) -> Response:
    """Return the entry for an arm or a cell. Without gaps there, the chance is known to be 1."""
    z, s = (*levels, None)[:2]
    entry = Response("ml_c", z, s, learner)
    return Response("ml_c", z, s, known=1.0) if entry.target(sample)[entry.rows(sample)].all() else entry
