"""An S that exists in one arm only."""

from dataclasses import dataclass

from doubleml_pce.analyses.base import Trait
from doubleml_pce.analyses.record import Fit
from doubleml_pce.data.sample import Sample
from doubleml_pce.designs.base import Design
from doubleml_pce.designs.discrete.wording import in_arm
from doubleml_pce.designs.feature import Feature
from doubleml_pce.scores.score import PCEScore


@dataclass(frozen=True)
class OneArm(Feature):
    """The strata are the levels of S in that arm, so they need no strata model."""

    def traits(self, fit: Fit) -> list[Trait]:
        return [Trait("s_arm", "with s_arm", (fit.sample.names.s,))]

    def summary_lines(self, sample: Sample, design: Design, score: PCEScore) -> list[str]:
        names = sample.names
        return [f"One arm defines the strata: {names.s} exists only {in_arm(names, int(names.has_s(1)))}"]
