"""The distribution of the intermediate variable in an arm."""

from dataclasses import dataclass

from doubleml_pce.core.types import Array
from doubleml_pce.crossfit.nuisances.base import Nuisance
from doubleml_pce.data.sample import Sample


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
