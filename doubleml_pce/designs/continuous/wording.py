"""Describe the strata of a continuous S."""

from dataclasses import dataclass

from doubleml_pce.analyses.record import Fit
from doubleml_pce.data.sample import Names
from doubleml_pce.designs.continuous.residuals import FALLS, RISES, STAYS
from doubleml_pce.report.assumptions import given_covariates
from doubleml_pce.report.topics import Assumed, StrataWording
from doubleml_pce.report.words import Words
from doubleml_pce.scores.score import PCEScore


@dataclass(frozen=True)
class ChangeWording(StrataWording):
    """Each stratum is a range of the change that treatment makes in S."""

    names: Names
    margin: float
    #: The strata that have people.
    common: tuple[str, ...]

    @property
    def known(self) -> list[str]:
        return [RISES, STAYS, FALLS]

    def name(self, stratum: str, words: Words) -> str:
        return f"{words.name(self.names.s)} {stratum}"

    def who(self, stratum: str, words: Words) -> str:
        unchanged = f"change {words.s} by at most {self.margin:g}" if self.margin else f"not change {words.s}"
        changes = {RISES: f"raise {words.s}{self._by}", STAYS: unchanged, FALLS: f"lower {words.s}{self._by}"}
        return f"people for whom treatment would {changes[stratum]}"

    def lines(self, score: PCEScore) -> list[str]:
        s = self.names.s
        unchanged = f"changes {s} by at most {self.margin:g}" if self.margin else f"does not change {s}"
        changes = {RISES: f"raises {s}{self._by}", STAYS: unchanged, FALLS: f"lowers {s}{self._by}"}
        return [f"{stratum}: {self.names.cell(1)} {changes[stratum]}" for stratum in self.common]

    @property
    def _by(self) -> str:
        return f" by more than {self.margin:g}" if self.margin else ""

    def assumed(self, fit: Fit, words: Words) -> list[Assumed]:
        rho = fit.score.strata_model.parameters["rho"]
        sentence = (
            f"{given_covariates(fit)}a person's values of {words.s} under treatment and under control have a "
            f"Gaussian copula with the correlation {rho:g}."
        )
        return [
            Assumed(f"a Gaussian copula with correlation {rho:g} for the two potential intermediate values", sentence)
        ]

    def estimator(self, fit: Fit) -> str:
        return "the estimator of Lu, Jiang and Ding (2023), which is based on the efficient influence function"
